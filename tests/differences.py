"""Compares the library's gradient with finite differences of the oracle."""

import jax
import numpy as np

import jaxssm
import oracle
from cases import to_model


def split(spec, y):
    """The numbers of a case as a flat dict, and the function that puts them back."""
    initial = spec["initial"]
    numbers = {name: np.asarray(v, float) for name, v in spec.items() if name != "initial"}
    numbers["y"] = np.asarray(y, float)
    if isinstance(initial, dict):
        numbers |= {k: np.asarray(initial[k], float) for k in ("mean", "cov") if k in initial}

    def join(numbers):
        rest = dict(numbers)
        y = rest.pop("y")
        start = {name: rest.pop(name) for name in ("mean", "cov") if name in rest}
        return {**rest, "initial": initial | start if start else initial}, y

    return numbers, join


def direction(rng, name, value):
    change = rng.normal(size=value.shape)
    return change + change.mT if name.endswith("cov") else change


def derivative(function, step=1e-4):
    """A central difference of fourth order at zero."""
    near, far = (function(k * step) - function(-k * step) for k in (1, 2))
    return (8 * near - far) / (12 * step)


def library_gradient(spec, y, method, names=None):
    numbers, join = split(spec, y)

    def function(free):
        spec, y = join(numbers | free)
        return jaxssm.log_likelihood(to_model(spec), y, method=method)

    return jax.jit(jax.value_and_grad(function))({k: numbers[k] for k in names or numbers})


def check_gradient(spec, y, method, names=None, step=1e-4):
    """The value, and the derivative along a random direction of each array, against the oracle."""
    numbers, join = split(spec, y)
    value, gradient = library_gradient(spec, y, method, names)
    np.testing.assert_allclose(value, oracle.log_likelihood(spec, y), rtol=1e-9)
    rng = np.random.default_rng(0)
    for name, slope in gradient.items():
        change = direction(rng, name, numbers[name])

        def moved(size, name=name, change=change):
            return oracle.log_likelihood(*join(numbers | {name: numbers[name] + size * change}))

        size = np.linalg.norm(slope) * np.abs(change).max()
        np.testing.assert_allclose(
            np.sum(slope * change), derivative(moved, step), atol=1e-6 * (1 + size), err_msg=name
        )
        if name.endswith("cov"):
            np.testing.assert_allclose(slope, slope.mT, atol=1e-10 * (1 + size))
    return gradient
