"""Ranks fitted models."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxssm.mcmc.evidence import MarginalLikelihood
from jaxssm.models.common.likelihood_result import LikelihoodResult
from jaxssm.models.common.model import choice
from jaxssm.models.common.result import Result


def _check_same_data(results: Mapping[Any, Result]) -> None:
    (first, base), *others = results.items()
    for name, own in others:
        frames = [one.data.iloc[one.model._presample :] for one in (base, own)]
        if set(own.data) == set(base.data):
            frames[1] = frames[1][base.data.columns]
        if not np.array_equal(frames[0], frames[1], equal_nan=True):
            spans = " and ".join(f"{one.index[0]} to {one.index[-1]}" for one in frames)
            raise ValueError(
                f"{first!r} and {name!r} do not explain the same values: their periods are "
                f"{spans}. "
                "Drop first rows, so that both start together after their lags and training rows."
            )


def _unlike(first: Any, name: Any, states: tuple[Any, Any]) -> ValueError:
    return ValueError(
        f"{first!r} has the diffuse states {list(states[0])} and {name!r} has {list(states[1])}. "
        f"They "
        "are unlike, so their flat priors would decide. Give those components initial=(mean, "
        "variance), or compare by backtest."
    )


def _check_same_diffuse(results: Mapping[Any, Any]) -> None:
    """They are alike if the data load on them alike, but for a change of basis that keeps
    volume."""
    parts = {name: own._diffuse_part() for name, own in results.items()}
    in_units = {name: result._signal_has_units for name, result in results.items()}
    (first, (states, base)), *others = parts.items()
    for name, (own_states, own) in others:
        alike = own.shape == base.shape
        if alike and own.size:
            change = np.linalg.lstsq(base, own)[0]
            alike = np.abs(base @ change - own).max() <= 1e-6 * np.abs(own).max()
            alike &= abs(np.linalg.slogdet(change)[1]) < 1e-6
            alike &= in_units[first] == in_units[name]
        if not alike:
            raise _unlike(first, name, (states, own_states))


def _by_evidence(found: Mapping[Any, MarginalLikelihood]) -> pd.DataFrame:
    table = pd.DataFrame(
        [own[:2] for own in found.values()], list(found), ["log_marginal_likelihood", "std_error"]
    )
    odds = table["log_marginal_likelihood"] - table["log_marginal_likelihood"].max()
    table = table.assign(log_bayes_factor=odds, probability=np.exp(odds) / np.exp(odds).sum())
    return table.sort_values("log_bayes_factor", ascending=False)


def _by_loo(results: Mapping[Any, Result]) -> pd.DataFrame:
    found = [own.loo() for own in results.values()]
    terms = np.array([own.elpd_i if hasattr(own, "elpd_i") else own.loo_i for own in found])
    gaps, root = terms - terms[np.argmax(terms.sum(axis=1))], terms.shape[1] ** 0.5
    columns = {
        "elpd": terms.sum(axis=1),
        "difference": gaps.sum(axis=1),
        "std_error": root * gaps.std(axis=1),
    }
    worst = [float(np.nanmax(own.pareto_k)) for own in found]
    return (
        pd.DataFrame(columns, list(results))
        .assign(pareto_k=worst)
        .sort_values("elpd", ascending=False)
    )


def _by_criteria(results: Mapping[Any, Any], by: str) -> pd.DataFrame:
    kinds = {name: own._criteria_kind for name, own in results.items()}
    if len(set(kinds.values())) > 1:
        raise ValueError(
            f"The criteria of unlike models cannot be compared: {kinds}. Use backtest."
        )
    if not all(x.model._is_tuned("build") or x._has_criteria_of_counts for x in results.values()):
        _check_same_diffuse(results)  # The criteria of a user's model count its diffuse likelihood.
    table = pd.DataFrame(
        [(own.aic, own.bic) for own in results.values()], list(results), ["aic", "bic"]
    )
    return table.assign(difference=table[by] - table[by].min()).sort_values(by)


def compare(results: Mapping[Any, Any], *, by: str | None = None, **options: Any) -> pd.DataFrame:
    """Ranks models that were fitted to the same values. It refuses those that cannot be compared.

    Args:
        results: by name: results of models, or of `jaxssm.marginal_likelihood`.
        by: after MCMC "marginal_likelihood", the default, or "loo". After maximum likelihood "aic",
            the default, or "bic".
        **options: `seed` and `num_samples`, for each marginal likelihood.

    Returns:
        A row for each model, the best first. Marginal likelihoods come with the log Bayes factor
        against the best, and each model's probability at equal prior odds.

    Example:
        >>> import jaxssm
        >>> from jaxssm.models import SARIMAX, compare
        >>> flow = jaxssm.datasets.nile()
        >>> compare({f"MA({q})": SARIMAX((0, 1, q)).fit_mle(flow) for q in (0, 1)}).index[0]
        'MA(1)'
    """
    if not isinstance(results, Mapping) or not results:
        raise TypeError(f'results must be a dict, as {{"name": result}}, not {results!r}.')
    if all(isinstance(own, MarginalLikelihood) for own in results.values()):
        choice("by", by, (None, "marginal_likelihood"))
        (first, base), *others = results.items()
        for name, own in others:
            if len({own.data, base.data} - {None}) > 1:
                raise ValueError(
                    f"{first!r} and {name!r} do not explain the same values, so their marginal "
                    "likelihoods say nothing of each other. Fit both to the same data, in the same "
                    "units."
                )
            if sorted(own.diffuse) != sorted(base.diffuse):
                raise _unlike(first, name, (base.diffuse, own.diffuse))
        return _by_evidence(results)
    kinds = {
        isinstance(own, LikelihoodResult) if isinstance(own, Result) else None
        for own in results.values()
    }
    if len(kinds) > 1 or None in kinds:
        raise TypeError(
            "results must all be of MCMC, of maximum likelihood or of marginal_likelihood."
        )
    _check_same_data(results)
    if kinds.pop():
        return _by_criteria(results, choice("by", by or "aic", ("aic", "bic")))
    for result in results.values():
        result._check_weighable()
    if len({own._is_discrete for own in results.values()}) > 1:
        raise ValueError("A model of counts cannot be compared with one that has a density.")
    _check_same_diffuse(results)
    if choice("by", by, (None, "marginal_likelihood", "loo")) == "loo":
        return _by_loo(results)
    return _by_evidence({name: own.marginal_likelihood(**options) for name, own in results.items()})
