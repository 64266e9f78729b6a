"""Measured counterparts of tables 1 and 2 of Strickland et al. (2009): the percentage of time
that the univariate filter saves over the conventional one."""

import functools

import jax
import numpy as np
import numpyro

import jaxssm
from timing import compiled, medians, table

SERIES, STATES, PERIODS = (1, 2, 5, 10, 15, 20, 25), (1, 2, 5, 10, 15, 20, 25), 500


def run(key, design, y, job, method):
    n, m = design.shape[1:]
    model = jaxssm.LinearGaussian(
        design=design,
        transition=np.eye(m),
        obs_var=np.ones(n),
        state_var=np.full(m, 0.1),
        initial=jaxssm.Initial(cov=np.eye(m)),
    )
    if job == "draw":
        return jaxssm.sample_states(key, model, y, method=method)
    return jaxssm.log_likelihood(model, y, method=method)


def savings(n, m):
    """The design varies, so that no filter reaches a steady state, as in the paper's counts."""
    rng = np.random.default_rng(0)
    data = rng.normal(size=(PERIODS, n, m)), rng.normal(size=(PERIODS, n))
    args = jax.device_put((jax.random.key(0), *data))
    jobs = [(job, method) for job in ("draw", "value") for method in ("kalman", "univariate")]
    functions = {k: compiled(functools.partial(run, job=k[0], method=k[1]), args)[0] for k in jobs}
    t = medians(functions, seconds=0.05)
    return [round(100 * (1 - t[job, "univariate"] / t[job, "kalman"])) for job in ("draw", "value")]


def main():
    numpyro.enable_x64()
    percents = np.array([[savings(n, m) for n in SERIES] for m in STATES])
    for i, title in enumerate(("A draw of the states", "The likelihood")):
        rows = [[m, *row] for m, row in zip(STATES, percents[..., i], strict=True)]
        table(f"{title}: percent saved", ["m", *(f"n = {n}" for n in SERIES)], rows)


if __name__ == "__main__":
    main()
