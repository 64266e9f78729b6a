"""Chooses the default prior of a `TVPVAR`, and checks that its options go together."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from jaxssm.mcmc.state_moves import RESTRICTED_METHODS
from jaxssm.models.tvp_var.priors import TRAINED_PRIORS
from jaxssm.models.tvp_var.sampler import initial_from_prior

if TYPE_CHECKING:
    from jaxssm.models.tvp_var.model import TVPVAR

_CHAN_STRACHAN_SAMPLERS = ("mh", "accept_reject", "collapsed")
SAMPLERS = (*RESTRICTED_METHODS, *_CHAN_STRACHAN_SAMPLERS, "gibbs")


def choose_default_prior(model: "TVPVAR", has_priors_or_bound: bool) -> str:
    """Returns the `prior` of a model that was not given one."""
    if model.restriction:
        return "primiceri"
    if model.sampler == "auto":
        if model.coefficients == "constant":
            return "shrinkage"
        if model.volatility == "stochastic" and not has_priors_or_bound:
            return "shrinkage"
    return "chan-jeliazkov"


def collect_drift_options(model: "TVPVAR") -> dict[str, float]:
    """Returns those of `drift_scale` and `drift_degrees` that were given, by name."""
    options = {"drift_scale": model.drift_scale, "drift_degrees": model.drift_degrees}
    return {name: number for name, number in options.items() if number is not None}


def _sampler_suits_restriction(model: "TVPVAR") -> bool:
    if model.restriction:
        return model.sampler not in _CHAN_STRACHAN_SAMPLERS
    if model.sampler == "single_move":  # It alone of Koop and Potter's runs without a restriction.
        return not model.lower_bound
    return model.sampler == "auto" or model.sampler not in RESTRICTED_METHODS


def _find_conflicts(model: "TVPVAR") -> Iterator[tuple[str, str]]:
    """Yields the words for each pair of options that cannot be combined, and a remedy."""
    sampler = f"sampler={model.sampler!r}"
    prior = f"prior={model.prior!r}"
    is_trained = model.prior in TRAINED_PRIORS
    is_chan_strachan = model.sampler in _CHAN_STRACHAN_SAMPLERS
    is_constrained = bool(model.lower_bound or model.restriction)
    if model.lower_bound and model.restriction:
        yield "lower_bound and restriction", "Drop one of them"
    if model.lower_bound and model.volatility == "constant":
        yield 'lower_bound and volatility="constant"', 'Pass volatility="stochastic"'
    if model.lower_bound and is_trained:
        yield f"lower_bound and {prior}", 'Pass prior="chan-jeliazkov"'
    if not _sampler_suits_restriction(model):
        yield f"{sampler} and restriction={model.restriction!r}", 'Pass sampler="auto"'
    if is_chan_strachan and model.volatility == "constant":
        yield f'{sampler} and volatility="constant"', 'Pass sampler="auto"'
    if is_chan_strachan and is_trained:
        yield f"{sampler} and {prior}", 'Pass sampler="auto", or prior="chan-jeliazkov"'
    if model.prior == "shrinkage" and model.sampler != "auto":
        yield f"{sampler} and {prior}", 'Pass sampler="auto", or prior="chan-jeliazkov"'
    if model.prior == "shrinkage" and is_constrained:
        yield f"{prior} and a bound or a restriction", "Choose another prior"
    if model.coefficients == "constant" and (is_constrained or is_chan_strachan):
        yield (
            "coefficients='constant' and a bound, a restriction or a paper's scheme",
            'Pass coefficients="drifting"',
        )
    if not is_trained:
        for name in collect_drift_options(model):
            yield f"{name} and {prior}", 'Drop it, or pass prior="primiceri" or "alternative"'


def check_combination(model: "TVPVAR") -> None:
    """Raises if two of the model's options cannot be combined."""
    for options, remedy in _find_conflicts(model):
        raise ValueError(f"The options {options} cannot be combined. {remedy}.")


def check_user_priors(model: "TVPVAR") -> None:
    """Raises if one of the `priors` does not suit its site, or the sampler."""
    for name, prior in model.priors.items():
        if name.endswith("_var") and np.any(prior.support(-np.ones(prior.shape()))):
            raise ValueError(
                f"{name} is a variance, but its prior allows negative values. Give it a positive "
                "one, such as InverseGamma."
            )
    start_prior = model.priors.get("initial_volatility")
    moves_by_series = model.lower_bound or model.sampler in _CHAN_STRACHAN_SAMPLERS
    if start_prior is None or not moves_by_series:
        return
    is_scalar = not start_prior.event_dim and not start_prior.batch_shape
    if is_scalar:
        return
    cov = np.asarray(initial_from_prior(start_prior).cov)
    if np.count_nonzero(cov - np.diag(np.diag(cov))):
        raise ValueError(
            "With a bound or a paper's sampler each volatility moves alone, so those of "
            "initial_volatility must be independent. Give it a Normal prior."
        )
