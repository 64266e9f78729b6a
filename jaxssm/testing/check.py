"""Runs the laws."""

import warnings
from collections.abc import Sequence
from typing import Any

from jaxssm.models import ConvergenceWarning, Model
from jaxssm.testing.laws import LAWS
from jaxssm.testing.trial import NotApplicable, Trial


def check_model(
    model: Model,
    data: Any,
    *,
    methods: Sequence[str] | None = None,
    laws: Sequence[str] | None = None,
    **options: Any,
) -> dict[str, str]:
    """Fits a model, and raises an AssertionError with the name of the first law that it breaks.

    - "methods": every method of a result runs, and maximum likelihood converges.
    - "intervals": an interval holds its estimate.
    - "jit": an eager call, `jit` and the fit give one likelihood, at the estimates.
    - "update": an update equals the whole data at the same parameters, revisions included.
    - "no_look_ahead": nothing that is filtered or one step ahead moves with later data.
    - "batch": a batch equals single fits, and a long table a wide one.
    - "units": other units of the data give the same answer.
    - "date_spellings": so do dates as text, in any order.
    - "column_order": so does another order of the series and of the regressors.
    - "files": a loaded result equals the saved one.
    - "edits": editing the inputs or the tables afterwards changes nothing.
    - "outliers": a Gaussian fit names a gross outlier's date, and can set just that aside.
    - "unseen_season": a season without a value leaves the others their forecasts.
    - "other_tables": xarray, Polars and Arrow give the same data and regressors as pandas.

    A model lists a law that cannot hold for it in `exempt_laws`, with the reason.

    Args:
        model: an instance of a `Model`.
        data: that suit it, with a few more periods than a fit needs.
        methods: some of "mle" and "mcmc". By default all that the model has, with short chains.
        laws: the names of those to try; by default all.
        **options: `regressors` and the like, as for a fit.

    Returns:
        For each law, "holds", or the reason why it was not tried.
    """
    if not isinstance(model, Model):
        raise TypeError(f"model must be an instance of jaxssm.models.Model, not {model!r}.")
    if unknown := [name for name in (*(laws or ()), *model.exempt_laws) if name not in LAWS]:
        raise ValueError(f"There is no law {unknown[0]!r}. The laws are {list(LAWS)}.")
    if unknown := [method for method in methods or () if method not in model._fits]:
        raise ValueError(f"methods names {unknown}, but the model has {list(model._fits)}.")
    verdicts = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        trials = Trial.for_methods(model, data, options, methods)
        for name in laws or LAWS:
            verdicts[name] = model.exempt_laws.get(name) or _verdict(name, trials)
    return verdicts


def _verdict(name: str, trials: list[Trial]) -> str:
    verdicts = []
    for trial in trials:
        try:
            LAWS[name](trial)
        except NotApplicable as reason:
            verdicts.append(str(reason))
        except Exception as error:
            cause = (
                error if isinstance(error, AssertionError) else f"{type(error).__name__}: {error}"
            )
            raise AssertionError(
                f"{trial.model!r} breaks the law {name!r}, fitted by {trial.method}. {cause}"
            ) from error
        else:
            verdicts.append("holds")
    return "holds" if "holds" in verdicts else verdicts[0]
