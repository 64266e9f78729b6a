"""The workloads in statsmodels and dynamax."""

import itertools

import jax.numpy as jnp
import numpy as np
from statsmodels.tsa.statespace.simulation_smoother import SimulationSmoother


def statsmodels_model(workload, **settings):
    arrays = workload.arrays
    n, m = arrays["design"].shape[-2:]
    selection = arrays.get("selection", np.eye(m))
    peer = SimulationSmoother(n, m, selection.shape[1])
    peer.bind(np.ascontiguousarray(workload.y))
    design = arrays["design"]
    peer["design"] = np.moveaxis(design, 0, -1).copy(order="F") if design.ndim == 3 else design
    peer["transition"], peer["selection"] = arrays["transition"], selection
    peer["obs_cov"], peer["state_cov"] = workload.matrix("obs"), workload.matrix("state")
    peer.initialize_known(arrays["mean"], arrays["cov"])
    for name, value in settings.items():
        setattr(peer, name, value)
    return peer


def statsmodels_settings(workload):
    """Every combination of filter, collapsing and steady-state tolerance that applies."""
    n, m = workload.arrays["design"].shape[-2:]
    choices = [("conventional", {}), ("univariate", {"filter_univariate": True})]
    if workload.arrays["design"].ndim == 2:
        choices.append(("Chandrasekhar", {"filter_chandrasekhar": True}))
    collapses = [("", {})] + [(", collapsed", {"filter_collapsed": True})] * (n > m)
    tolerances = [("", {}), (", early steady state", {"tolerance": 1e-15})]
    for parts in itertools.product(choices, collapses, tolerances):
        yield "".join(name for name, _ in parts), {k: v for _, s in parts for k, v in s.items()}


def correct_settings(workload, make, agrees):
    """`make(peer)` for each statsmodels setting whose result `agrees`."""
    functions = {}
    for name, settings in statsmodels_settings(workload):
        try:
            function = make(statsmodels_model(workload, **settings))
            if agrees(function()):
                functions[name] = function
        except (ArithmeticError, RuntimeError, ValueError):
            continue
    return functions


def dynamax_log_likelihood(arrays, y, diagonal=False):
    from dynamax.linear_gaussian_ssm.inference import lgssm_filter, make_lgssm_params

    state_cov = jnp.diag(arrays["state_var"])
    if "selection" in arrays:
        state_cov = arrays["selection"] @ state_cov @ arrays["selection"].T
    if "obs_cov" in arrays:
        obs_cov = arrays["obs_cov"]
    else:
        obs_cov = arrays["obs_var"] if diagonal else jnp.diag(arrays["obs_var"])
    params = make_lgssm_params(
        arrays["mean"], arrays["cov"], arrays["transition"], state_cov, arrays["design"], obs_cov
    )
    return lgssm_filter(params, y).marginal_loglik
