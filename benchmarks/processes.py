"""Runs a script's jobs in fresh processes, with this jaxssm and with an earlier one.

`JAXSSM_RELEASE` may name a Python that has the earlier one.
"""

import json
import os
import subprocess
import sys
import warnings

import jax
import numpy as np

RUNS = 3
COMPILATIONS = []
QUIET = {"progress_bar": False}


def _count(name, seconds, **_):
    if "backend_compile" in name:
        COMPILATIONS.append(seconds)


def fresh(job, *args, python=sys.executable):
    command = [python, sys.argv[0], "--job", json.dumps([job.__name__, *args])]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def in_turns(*jobs):
    """Each job's results over the runs. A job is a function of the run's number."""
    return list(zip(*([job(run) for job in jobs] for run in range(RUNS)), strict=True))


def median(runs, name):
    return float(np.median([run[name] for run in runs]))


def with_release(job, *args):
    """The runs of this jaxssm, and of the earlier one or None."""
    if not (python := os.environ.get("JAXSSM_RELEASE")):
        return in_turns(lambda _: fresh(job, *args))[0], None
    return in_turns(lambda _: fresh(job, *args), lambda _: fresh(job, *args, python=python))


def main(names, *tables):
    """Prints the tables that the arguments name, or all; or else is the process of one job."""
    warnings.simplefilter("ignore")
    warnings.filterwarnings("error", "jaxssm is running without its C")
    if sys.argv[1:2] == ["--job"]:
        jax.monitoring.register_event_duration_secs_listener(_count)
        name, *arguments = json.loads(sys.argv[2])
        print(json.dumps(names[name](*arguments)))
    else:
        for make in [names[name] for name in sys.argv[1:]] or tables:
            make()
