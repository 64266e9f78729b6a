"""`compare`, which ranks fitted models, and its checks that they can be compared."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TypeVar

import numpy as np
import pandas as pd

from jaxssm.mcmc.evidence import MarginalLikelihood
from jaxssm.models.common.likelihood_result import LikelihoodResult
from jaxssm.models.common.model import check_choice
from jaxssm.models.common.result import Result

_Name = TypeVar("_Name", bound=Hashable)  # of a model, as a key of the user's dict
_Compared = TypeVar("_Compared")


def _select_type(
    results: Mapping[_Name, object], wanted_type: type[_Compared]
) -> dict[_Name, _Compared]:
    """Returns those of the results that are of a type."""
    return {name: result for name, result in results.items() if isinstance(result, wanted_type)}


def _check_same_data(results: Mapping[_Name, Result]) -> None:
    """Raises unless all have the same data after their presamples, in any order of the columns."""
    (first_name, first_result), *later_results = results.items()
    first_frame = first_result.data.iloc[first_result.model._presample :]
    for name, result in later_results:
        frame = result.data.iloc[result.model._presample :]
        if set(frame) == set(first_frame):
            frame = frame[first_frame.columns]
        if not np.array_equal(first_frame, frame, equal_nan=True):
            raise ValueError(
                f"{first_name!r} and {name!r} do not explain the same values: their periods are "
                f"{first_frame.index[0]} to {first_frame.index[-1]} and {frame.index[0]} to "
                f"{frame.index[-1]}. Fit both to the same data, and drop first rows so that both "
                "start together after their lags and training rows."
            )


def _diffuse_states_error(
    first_name: Hashable, first_states: Sequence[str], name: Hashable, states: Sequence[str]
) -> ValueError:
    return ValueError(
        f"{first_name!r} has the diffuse states {list(first_states)} and {name!r} has "
        f"{list(states)}. They are unlike, so their flat priors would decide. Give those "
        "components initial=(mean, variance), or compare by backtest."
    )


def _differ_only_in_basis(first_loadings: np.ndarray, loadings: np.ndarray) -> bool:
    """Returns whether loadings = first_loadings B for some B with |det B| = 1."""
    change, *_ = np.linalg.lstsq(first_loadings, loadings)
    is_exact = np.abs(first_loadings @ change - loadings).max() <= 1e-6 * np.abs(loadings).max()
    return is_exact and abs(np.linalg.slogdet(change).logabsdet) < 1e-6


def _check_same_diffuse(results: Mapping[_Name, Result]) -> None:
    """Raises unless the flat priors of the diffuse states count the same in all the models.

    They do if the data load on those states in the same way and in the same units, but for a change
    of basis that keeps volume.
    """
    diffuse_parts = {name: result._diffuse_names_and_loadings() for name, result in results.items()}
    has_data_units = {name: result._signal_has_units for name, result in results.items()}
    first_name, *later_names = results
    first_states, first_loadings = diffuse_parts[first_name]
    for name in later_names:
        states, loadings = diffuse_parts[name]
        is_equivalent = loadings.shape == first_loadings.shape
        if is_equivalent and loadings.size:
            has_same_units = has_data_units[first_name] == has_data_units[name]
            is_equivalent = _differ_only_in_basis(first_loadings, loadings) and has_same_units
        if not is_equivalent:
            raise _diffuse_states_error(first_name, first_states, name, states)


def _check_comparable_evidence(estimates: Mapping[_Name, MarginalLikelihood]) -> None:
    """Raises if the marginal likelihoods are of other data, or have other diffuse states."""
    (first_name, first), *later_estimates = estimates.items()
    for name, estimate in later_estimates:
        has_both_digests = first.data is not None and estimate.data is not None
        if has_both_digests and first.data != estimate.data:
            raise ValueError(
                f"{first_name!r} and {name!r} do not explain the same values, so their marginal "
                "likelihoods say nothing of each other. Fit both to the same data, in the same "
                "units."
            )
        if sorted(estimate.diffuse) != sorted(first.diffuse):
            raise _diffuse_states_error(first_name, first.diffuse, name, estimate.diffuse)


def _rank_by_evidence(estimates: Mapping[_Name, MarginalLikelihood]) -> pd.DataFrame:
    rows = [(estimate.log_value, estimate.std_error) for estimate in estimates.values()]
    table = pd.DataFrame(rows, list(estimates), ["log_marginal_likelihood", "std_error"])
    log_odds = table["log_marginal_likelihood"] - table["log_marginal_likelihood"].max()
    odds = np.exp(log_odds)
    table = table.assign(log_bayes_factor=log_odds, probability=odds / odds.sum())
    return table.sort_values("log_bayes_factor", ascending=False)


def _rank_by_loo(results: Mapping[_Name, Result]) -> pd.DataFrame:
    """Returns each model's elpd, its difference from the best, and that difference's error."""
    loos = [result.loo() for result in results.values()]
    # The pointwise terms, (models, periods). Their attribute's name depends on ArviZ's version.
    terms = np.array([loo.elpd_i if hasattr(loo, "elpd_i") else loo.loo_i for loo in loos])
    elpds = terms.sum(axis=1)
    differences = terms - terms[np.argmax(elpds)]
    periods = terms.shape[1]
    columns = {
        "elpd": elpds,
        "difference": differences.sum(axis=1),
        "std_error": periods**0.5 * differences.std(axis=1),
        "pareto_k": [float(np.nanmax(loo.pareto_k)) for loo in loos],
    }
    return pd.DataFrame(columns, list(results)).sort_values("elpd", ascending=False)


def _rank_by_criterion(results: Mapping[_Name, LikelihoodResult], by: str) -> pd.DataFrame:
    model_kinds = {name: result._criteria_kind for name, result in results.items()}
    if len(set(model_kinds.values())) > 1:
        raise ValueError(
            f"The criteria of unlike models cannot be compared: {model_kinds}. Use backtest."
        )
    # The criteria of a user's model count its diffuse likelihood, unless it is a model of counts.
    ignore_flat_priors = all(
        result.model._is_library_method("build") or result._has_criteria_of_counts
        for result in results.values()
    )
    if not ignore_flat_priors:
        _check_same_diffuse(results)
    rows = [(result.aic, result.bic) for result in results.values()]
    table = pd.DataFrame(rows, list(results), ["aic", "bic"])
    return table.assign(difference=table[by] - table[by].min()).sort_values(by)


def compare(
    results: Mapping[_Name, Result | MarginalLikelihood], *, by: str | None = None, **options: int
) -> pd.DataFrame:
    """Ranks models that were fitted to the same values. It refuses those that cannot be compared.

    Args:
        results: a dict, by the models' names, of their fits or of their
            `jaxssm.marginal_likelihood`.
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
    estimates = _select_type(results, MarginalLikelihood)
    if len(estimates) == len(results):
        check_choice("by", by, (None, "marginal_likelihood"))
        _check_comparable_evidence(estimates)
        return _rank_by_evidence(estimates)

    fits = _select_type(results, Result)
    likelihood_fits = _select_type(results, LikelihoodResult)
    if len(fits) < len(results) or 0 < len(likelihood_fits) < len(results):
        type_names = {name: type(result).__name__ for name, result in results.items()}
        raise TypeError(
            "results must all be of MCMC, of maximum likelihood or of marginal_likelihood, but "
            f"their types are {type_names}."
        )
    _check_same_data(fits)
    if likelihood_fits:
        return _rank_by_criterion(likelihood_fits, check_choice("by", by or "aic", ("aic", "bic")))

    for fit in fits.values():
        fit._check_has_evidence()
    if len({fit._is_discrete for fit in fits.values()}) > 1:
        count_models = [name for name, fit in fits.items() if fit._is_discrete]
        raise ValueError(
            "A model of counts cannot be compared with one that has a density, and only "
            f"{count_models} are of counts. Compare their forecasts by backtest."
        )
    _check_same_diffuse(fits)
    if check_choice("by", by, (None, "marginal_likelihood", "loo")) == "loo":
        return _rank_by_loo(fits)
    estimates = {name: fit.marginal_likelihood(**options) for name, fit in fits.items()}
    return _rank_by_evidence(estimates)
