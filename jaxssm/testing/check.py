"""`check_model`, which fits a model and tries each law on it."""

import warnings
from collections.abc import Callable, Sequence

from jaxssm.aliases import DataInput
from jaxssm.models import ConvergenceWarning, Model
from jaxssm.testing import awkward_laws, batch_law, condition_law, invariance_laws, structure_law
from jaxssm.testing import laws as result_laws
from jaxssm.testing.trial import NotApplicable, Trial

# Users see these names. A law raises `NotApplicable` if it says nothing of a model, and any other
# error if the model breaks it.
LAWS: dict[str, Callable[[Trial], None]] = {
    "methods": result_laws.check_methods,
    "intervals": result_laws.check_intervals,
    "jit": result_laws.check_jit,
    "update": result_laws.check_update,
    "conditions": condition_law.check_conditions,
    "structure": structure_law.check_structure,
    "no_look_ahead": result_laws.check_no_look_ahead,
    "batch": batch_law.check_batch,
    "units": invariance_laws.check_units,
    "date_spellings": invariance_laws.check_date_spellings,
    "column_order": invariance_laws.check_column_order,
    "files": result_laws.check_files,
    "edits": result_laws.check_edits,
    "outliers": awkward_laws.check_outliers,
    "unseen_season": awkward_laws.check_unseen_season,
    "other_tables": awkward_laws.check_other_tables,
}


def check_model(
    model: Model,
    data: DataInput,
    *,
    methods: Sequence[str] | None = None,
    laws: Sequence[str] | None = None,
    **options: object,
) -> dict[str, str]:
    """Fits a model, and raises an AssertionError with the name of the first law that it breaks.

    - "methods": every method of a result runs, and maximum likelihood converges.
    - "intervals": an interval contains its estimate.
    - "jit": an eager call, `jit` and the fit give one likelihood, at the estimates.
    - "update": an update equals the whole data at the same parameters, revisions included.
    - "conditions": a forecast returns what it is `given`, and learns from it as an update does.
    - "structure": a VAR's variance shares sum to one, and its historical parts to the data.
    - "no_look_ahead": nothing that is filtered or one step ahead moves with later data.
    - "batch": a batch equals single fits, and a long table gives what a wide one does.
    - "units": other units of the data give the same answer.
    - "date_spellings": dates as text, in any order, give the same answer.
    - "column_order": another order of the series or of the regressors gives the same answer.
    - "files": a loaded result equals the saved one.
    - "edits": editing the inputs or the tables afterwards changes nothing.
    - "outliers": a Gaussian fit names a gross outlier's date, and can set just that aside.
    - "unseen_season": if one season is never observed, the others still have forecasts.
    - "other_tables": xarray, Polars and Arrow give the same data and regressors as pandas.

    A model lists a law that cannot hold for it in `exempt_laws`, with the reason.

    Args:
        model: an instance of a `Model`.
        data: data that suit the model, with a few more periods than a fit needs.
        methods: some of "mle" and "mcmc". By default all that the model has, with short chains.
        laws: the names of the laws to try; by default all.
        **options: `regressors` and the like, as for a fit.

    Returns:
        For each law, "holds", or the reason why it was not tried.
    """
    if not isinstance(model, Model):
        raise TypeError(f"model must be an instance of jaxssm.models.Model, not {model!r}.")
    for name in (*(laws or ()), *model.exempt_laws):
        if name not in LAWS:
            raise ValueError(f"There is no law {name!r}. The laws are {list(LAWS)}.")
    unknown_methods = [method for method in methods or () if method not in model._fit_method_names]
    if unknown_methods:
        raise ValueError(
            f"methods names {unknown_methods}, but the model's methods are "
            f"{list(model._fit_method_names)}."
        )
    verdicts = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        trials = Trial.for_methods(model, data, options, methods)
        for name in laws or LAWS:
            verdicts[name] = model.exempt_laws.get(name) or _try_law(name, trials)
    return verdicts


def _try_law(name: str, trials: list[Trial]) -> str:
    """Returns "holds" if the law applies to any trial, or else why it does not apply to the first.

    It raises an AssertionError if any trial breaks the law.
    """
    verdicts = []
    for trial in trials:
        try:
            LAWS[name](trial)
        except NotApplicable as reason:
            verdicts.append(str(reason))
        except Exception as error:
            prefix = "" if isinstance(error, AssertionError) else f"{type(error).__name__}: "
            raise AssertionError(
                f"{trial.model!r} breaks the law {name!r}, fitted by {trial.method}. "
                f"{prefix}{error}"
            ) from error
        else:
            verdicts.append("holds")
    return "holds" if "holds" in verdicts else verdicts[0]
