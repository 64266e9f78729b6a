"""The log-likelihood and its gradient on the six workloads, against statsmodels and dynamax."""

import jax
import numpy as np
import numpyro

import jaxssm
from peers import correct_settings, dynamax_log_likelihood
from timing import compiled, medians, table
from workloads import WORKLOADS, build


def ours(free, fixed, y):
    return jaxssm.log_likelihood(build(free | fixed), y)


def compile_pair(function, args):
    """The compiled value and value-and-gradient, and the seconds of the slower first call."""
    pair, first = [], []
    for variant in (function, jax.value_and_grad(function)):
        jax.clear_caches()
        bound, seconds = compiled(variant, args)
        pair.append(bound)
        first.append(seconds)
    return *pair, max(first)


def measure(workload):
    args = jax.device_put(tuple(workload))
    functions, first = {}, {}
    for name in ("native", "scan"):
        with jaxssm.use_backend(name):
            functions[name], functions[name, "grad"], first[name] = compile_pair(ours, args)
    forms = [False, True] if "obs_var" in workload.free and workload.y.shape[1] > 1 else [False]
    for form in forms:
        functions[form], functions[form, "grad"], first["dynamax"] = compile_pair(
            lambda free, fixed, y, form=form: dynamax_log_likelihood(free | fixed, y, form), args
        )
    value, gradient = functions["native", "grad"]()
    for name in ("scan", *forms):
        other, other_gradient = functions[name, "grad"]()
        np.testing.assert_allclose(other, value, rtol=1e-7)
        np.testing.assert_allclose(other_gradient["state_var"], gradient["state_var"], rtol=1e-4)
    settings = correct_settings(
        workload, lambda peer: peer.loglike, lambda other: np.isclose(other, value, rtol=1e-8)
    )
    tried = medians(settings, seconds=0.1)
    best = min(tried, key=tried.get)
    times = medians(functions | {"statsmodels": settings[best]})
    times["dynamax"] = min(times[form, "grad"] for form in forms)
    return times, first, best


def main():
    numpyro.enable_x64()
    tuned, scans = [], []
    for name, make in WORKLOADS.items():
        t, first, best = measure(make())
        for backend, rows in ("native", tuned), ("scan", scans):
            value, both = t[backend], t[backend, "grad"]
            ratios = t["statsmodels"] / value, t["dynamax"] / both, t["statsmodels"] / both
            rows.append([name, value, both, *ratios, first[backend]])
        tuned[-1] += [t["statsmodels"], best, t["dynamax"], first["dynamax"]]
    header = ["workload", "value, ms", "with gradient, ms", "statsmodels ÷ value"]
    header += ["dynamax ÷ with gradient", "statsmodels ÷ with gradient", "first call, s"]
    peers = [
        "statsmodels, ms",
        "its best setting",
        "dynamax with gradient, ms",
        "its first call, s",
    ]
    table("C++ kernels", header + peers, tuned)
    table("Scans alone", header, scans)


if __name__ == "__main__":
    main()
