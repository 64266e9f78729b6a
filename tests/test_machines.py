"""Batches over several processes, all on the loopback address."""

import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxssm

YS = np.random.default_rng(0).normal(size=(6, 50)) * np.arange(1, 7)[:, None]


def fit(ys, **options):
    """Its answer is each series' variance."""
    with jax.enable_x64():
        return jaxssm.fit_mle_batch(
            lambda p: jaxssm.components.Level(0.0).build(obs_var=p["h"]),
            ys,
            {"h": 1.0},
            constraints={"h": dist.constraints.positive},
            progress_bar=False,
            **options,
        )


def one_process(address, rank, delay, folder):
    jax.distributed.initialize(
        address, 2, rank, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )
    jax.devices()
    time.sleep(delay * rank)
    assert_allclose(fit(YS, chunk_size=2).params["h"], YS.var(axis=1, ddof=1), rtol=1e-5)
    with pytest.raises(ValueError, match=r"different data.*local=True"):
        fit(YS * (1 + rank))
    local_series = YS[: 2 + rank] * (1 + 9 * rank)
    batch = fit(local_series, local=True, checkpoint=folder)
    assert_allclose(batch.params["h"], local_series.var(axis=1, ddof=1), rtol=1e-5)
    with pytest.raises((RuntimeError, ValueError), match="cannot resume"):
        fit(local_series * (1 + rank), local=True, checkpoint=folder)


@pytest.mark.parametrize("delay", [0, pytest.param(45, marks=pytest.mark.slow)])
def test_two_processes_share_a_batch_or_keep_their_own(delay, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    call = "import test_machines; test_machines.one_process{!r}"
    children = [
        subprocess.Popen(
            [sys.executable, "-c", call.format((address, rank, delay, str(tmp_path)))],
            cwd=Path(__file__).parent,
            env=os.environ | {"XLA_FLAGS": ""},
        )
        for rank in range(2)
    ]
    try:
        assert [child.wait(240) for child in children] == [0, 0]
    finally:
        for child in children:
            child.kill()


@pytest.mark.slow
def test_a_dask_cluster_that_loses_a_worker_finishes_the_batch(tmp_path):
    distributed = pytest.importorskip("distributed")
    frame, fit_all, mark = pd.DataFrame(YS.T, columns=list("abcdef")), fit, tmp_path / "lost"

    def fit_part(part):
        if "c" in part and not mark.exists():
            mark.touch()
            os._exit(1)
        return fit_all(part, checkpoint=tmp_path / part.columns[0]).summary()

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=2, **options) as cluster,
        cluster.get_client() as client,
    ):
        parts = [frame.iloc[:, i : i + 2] for i in range(0, 6, 2)]
        summary = pd.concat(client.gather(client.map(fit_part, parts)))
    assert mark.exists()
    assert_allclose(summary["h"], frame.var(), rtol=1e-5)
