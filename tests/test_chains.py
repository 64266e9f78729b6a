"""The loop that runs a chain: in short calls, which can be stopped and leave the draws alone."""

import threading
from concurrent.futures import CancelledError
from types import SimpleNamespace

import jax
import numpy as np
import pytest

from jaxssm.mcmc import chains
from jaxssm.mcmc.chains import Chain, Sampler, Schedule, run_chains


def random_walk(scale, num_warmup):
    return Chain(
        lambda key: 0 * scale,
        lambda key, state: (state + scale * jax.random.normal(key), state),
        lambda key, state, before: ({"x": state, "noise": jax.random.normal(key)}, {"was": before}),
    )


def sample(thin=1, checkpoint=None, num_chains=2):
    schedule = Schedule(230, 250, num_chains, thin, False, checkpoint)
    return run_chains(0, lambda: Sampler(random_walk, 1.0, {}), schedule)


@pytest.mark.parametrize("thin", [1, 7])
def test_the_draws_do_not_depend_on_where_the_calls_end(thin, monkeypatch):
    monkeypatch.setattr(chains, "_CALL_SECONDS", 1e6)
    expected = sample(thin)
    for seconds in 0, 3e-4:
        monkeypatch.setattr(chains, "_CALL_SECONDS", seconds)
        jax.tree.map(np.testing.assert_array_equal, sample(thin), expected)


def test_slow_sweeps_run_a_few_at_a_time_until_told_to_stop(monkeypatch):
    """On a clock of the test's, by which a sweep takes a twentieth of a second."""
    sweeps, stop = [], threading.Event()
    monkeypatch.setattr(chains, "time", SimpleNamespace(perf_counter=lambda: sum(sweeps) / 20))

    def program(position, count, thin):
        sweeps.append(count * thin)
        if len(sweeps) == 10:
            stop.set()
        return position, np.zeros((200, 1)), None

    with pytest.raises(CancelledError):
        chains._Pacer(program, stop).advance(None, 1, 200)
    assert len(sweeps) == 10
    assert 1 < max(sweeps) <= 10


def test_a_run_that_is_interrupted_within_a_piece_resumes(tmp_path, monkeypatch):
    expected, call, calls = sample(num_chains=1), chains._Pacer._call, []

    def interrupted(*args):
        calls.append(args)
        if len(calls) == 300:
            raise KeyboardInterrupt
        return call(*args)

    with monkeypatch.context() as patch:
        patch.setattr(chains, "_CALL_SECONDS", 0)
        patch.setattr(chains._Pacer, "_call", interrupted)
        with pytest.raises(KeyboardInterrupt):
            sample(checkpoint=tmp_path, num_chains=1)
    assert len(list(tmp_path.glob("*.nc"))) == 2
    jax.tree.map(np.testing.assert_array_equal, sample(1, tmp_path, 1), expected)
