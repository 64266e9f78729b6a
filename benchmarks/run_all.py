"""Prints every table of docs/performance.md, in about an hour and a half."""

import subprocess
import sys
from pathlib import Path

SCRIPTS = [
    "jobs",
    "users",
    "likelihood",
    "scaling",
    "nuts",
    "states",
    "methods",
    "gibbs",
    "factors",
]
SCRIPTS += ["nowcast", "arima", "non_gaussian", "tvp", "restricted", "batch", "float32", "export"]
SCRIPTS += ["arima_orders", "bands", "drift", "twins", "vars", "var_backtest"]

if __name__ == "__main__":
    runs = [
        subprocess.run([sys.executable, Path(__file__).with_name(f"{name}.py")]) for name in SCRIPTS
    ]
    sys.exit(max(run.returncode for run in runs))
