"""How the time, memory and compile time of the value and gradient grow with T and n."""

import re
from pathlib import Path

import jax
import numpy as np

import jaxssm
import workloads
from likelihood import ours
from timing import in_fresh_process, medians, once, table

SIZES = [
    ("level", {"periods": 10**5}),
    ("level", {"periods": 10**6}),
    ("seasonal", {"periods": 10**5}),
    ("seasonal", {"periods": 10**6}),
    ("panel", {"series": 500}),
    ("panel", {"series": 5000}),
]


def peak_megabytes():
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def run(backend, workload):
    args = jax.device_put(workload)
    with jaxssm.use_backend(backend):
        seconds, compiled = once(lambda: jax.jit(jax.value_and_grad(ours)).lower(*args).compile())
    # Linux can reset the peak, which compiling has raised.
    Path("/proc/self/clear_refs").write_text("5")
    before = peak_megabytes()
    milliseconds = medians({0: lambda: compiled(*args)}, rounds=2)[0]
    assert np.isfinite(compiled(*args)[0])
    return [milliseconds, peak_megabytes() - before, seconds]


def main():
    jax.config.update("jax_enable_x64", True)
    rows = []
    for name, size in SIZES:
        workload = getattr(workloads, name)(**size)
        cells = [c for b in ("native", "scan") for c in in_fresh_process(run, b, workload)]
        rows.append([name, *(f"{count:,}" for count in workload.y.shape), *cells])
    measures = ["ms", "MB", "compile, s"]
    header = [f"{backend}, {measure}" for backend in ("kernels", "scans") for measure in measures]
    table("Value and gradient at scale", ["workload", "T", "n", *header], rows)


if __name__ == "__main__":
    main()
