"""The laws. Each takes a `Trial`, and raises if it is broken."""

import contextlib
import copy
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxssm.fit.likelihood import total_log_likelihood
from jaxssm.inference.likelihood import log_likelihood
from jaxssm.labelled import calendars, idata
from jaxssm.models import TVPVAR, DynamicFactor, compare, load
from jaxssm.models.batch.estimates import ModelBatch
from jaxssm.models.common.fit import Setup
from jaxssm.models.common.ready_made import OwnEngine, ReadyMade
from jaxssm.precision.terms import LOG_TWO_PI
from jaxssm.spec.restricted import Restricted
from jaxssm.testing import awkward_laws
from jaxssm.testing.trial import (
    STEPS,
    NotApplicable,
    Trial,
    require,
    require_same,
    require_same_forecast,
)


def _is_refused(check: Callable[[], object]) -> bool:
    """Whether a result says that its model cannot do something."""
    try:
        check()
    except TypeError:
        return True
    return False


def _filtered(result: Any) -> dict[str, pd.DataFrame]:
    """The tables in which a row rests on no later data."""
    tables = {}
    if not _is_refused(result.fitted):
        tables = {"fitted()": result.fitted(), "residuals()": result.residuals()}
    for name in result._path_names:
        with contextlib.suppress(TypeError):
            tables[f"the filtered path {name}"] = result.paths(name, filtered=True)
    return tables


def methods(trial: Trial) -> None:
    import matplotlib.pyplot as plt  # It is slow to import.

    result = trial.result
    require(repr(result) in str(result), "Printing the result does not name it.")
    is_blind = result._blind_cells(result._future(STEPS, **trial.future))[0]
    medians = trial.tables(result)["the forecast"]["median"]
    require(is_blind | np.isfinite(medians), "The forecast is not finite.")
    paths = result.sample_forecast(STEPS, **trial.future)
    require(
        paths.shape[2:] == (STEPS, result.data.shape[1]), f"The paths have shape {paths.shape}."
    )
    figures = [result.plot(), result.plot_forecast(STEPS, **trial.future)]
    if "fitted()" in _filtered(result):
        require(result.residuals().notna().any(), "A series has no residuals.")
        result.diagnostics()
        figures.append(result.plot_diagnostics())
    for figure in figures:
        figure.canvas.draw()
        plt.close(figure)
    groups = idata.to_groups(result.idata)
    if trial.method == "mle":
        require(result.converged, "The search has not converged.")
        require(np.isfinite(compare({"fit": result})), "The criteria are not finite.")
    elif not _is_refused(result._check_weighable):
        with warnings.catch_warnings(action="ignore"):  # The chain is too short to be trusted.
            result.loo()
            require(
                np.isfinite(groups["log_likelihood"]["y"]),
                "A term of the likelihood is not finite.",
            )
            evidence = result.marginal_likelihood(num_samples=100)
        require(np.isfinite(evidence.log_value), "The marginal likelihood is not finite.")
    options = trial.options | trial.fit_options
    options |= {"method": trial.method, "progress_bar": False}
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        scores = trial.model.backtest(
            trial.data, start=-STEPS, steps=STEPS, every=STEPS, **options
        ).scores()
    require(np.isfinite(scores[["mae", "crps", "log_score"]]), "A backtest's score is not finite.")


def intervals(trial: Trial) -> None:
    result = trial.result
    for name, table in (trial.tables(result) | _filtered(result)).items():
        centre = next((column for column in ("median", "estimate") if column in table), None)
        if centre and name != "data" and "lower" in table:
            lower, middle, upper = (np.asarray(table[k], float) for k in ("lower", centre, "upper"))
            require(
                ~((middle < lower) | (middle > upper)),
                f"An interval of {name} misses its {centre}.",
            )
    if trial.method == "mle":
        rows = result.summary().dropna()
        require(rows["lower"] < rows["upper"], "An interval of the summary has no width.")


def jit(trial: Trial) -> None:
    result = trial.result
    if (
        isinstance(result.model, TVPVAR | DynamicFactor)
        or result._specification.layout.kind is Restricted
    ):
        raise NotApplicable("It has no one model with a likelihood.")
    with result._computing():
        problem, params = result._specification.problem(), result._point()
        compiled = jax.jit(lambda params: total_log_likelihood(problem(params), problem.y))(params)
        values = {"the fit's program": result._fingerprint()}
        if not result._specification.layout.is_plate:
            values["an eager call"] = log_likelihood(problem(params), problem.y)
    if trial.method == "mle" and not isinstance(result, OwnEngine):
        values["the result"] = result.log_likelihood
    elif trial.method == "mle":  # That of an ARIMA is of its differences.
        used = len(result.model.component._differences) - len(result._blind_spots.pinned)
        values["the result"] = result.log_likelihood - used * LOG_TWO_PI / 2
    for name, value in values.items():
        require(
            np.isclose(value, compiled, 1e-7),
            f"The likelihood is {compiled} under jit, but {value} in {name}.",
        )


def _check_updates(trial: Trial) -> None:
    if _is_refused(lambda: trial.result.update(trial.result.data.iloc[-1:])):
        raise NotApplicable("Its paths cannot be carried to other data.")


def _swapped(rows: pd.DataFrame) -> pd.DataFrame:
    """Other values that any model accepts: each series' least, or its greatest in its place."""
    return rows.where(rows.isna(), np.where(rows == rows.min(), rows.max(), rows.min()))


def update(trial: Trial) -> None:
    _check_updates(trial)
    frame, last = trial.inputs.frame, slice(-STEPS, None)
    earlier = trial.refit(trial.inputs.rows(slice(-STEPS)))
    whole = trial.tables(earlier._given(trial.inputs))
    options = trial.options_for(last, filled=False)
    require_same(whole, trial.tables(earlier.update(frame[last], **options)), "in an update")
    first_release = earlier.update(_swapped(frame)[last], **trial.options_for(last, scale=1.5))
    revised = first_release.update(frame[last], **options)
    compared = {name: whole[name] for name in ("data", "summary", "the forecast")}
    require_same(compared, trial.tables(revised), "in a revision")


def no_look_ahead(trial: Trial) -> None:
    _check_updates(trial)
    result, middle = trial.result, len(trial.result.data) // 2
    later = _swapped(result.data)
    if result._blind_spots.spots:  # They are found from all the data.
        later = later.mask(result._blind_cells()[0], result.data)
    before, after = _filtered(result), _filtered(result.update(later.iloc[middle:]))

    def earlier(tables: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
        ends = {name: middle + 1 if name == "fitted()" else middle for name in tables}
        return {name: table.iloc[: ends[name] - len(result.data)] for name, table in tables.items()}

    if isinstance(result.model, DynamicFactor) and (result.model.intercept or result._known):
        raise NotApplicable("Its intercepts and coefficients are estimated again in an update.")
    if not before:
        raise NotApplicable("It has no filter.")
    require_same(earlier(before), earlier(after), "with later data")


def _labelled_options(trial: Trial) -> dict[str, Any]:
    """Those of the fit, with the data's dates."""
    index = trial.inputs.frame.index

    def labelled(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: labelled(part) for key, part in value.items()}
        if (
            isinstance(value, pd.Series | pd.DataFrame)
            or np.ndim(value) not in (1, 2)
            or len(value) != len(index)
        ):
            return value
        return (pd.Series if np.ndim(value) == 1 else pd.DataFrame)(np.asarray(value), index)

    return {name: labelled(value) for name, value in trial.options.items()}


def _require_tables_of_members(trial: Trial, fits: ModelBatch) -> None:
    """A batch works out its tables for all series at once, and not from their results."""
    criteria = fits.criteria()
    for name in fits:
        is_equal = np.allclose(criteria.loc[name], [fits[name].aic, fits[name].bic], rtol=1e-7)
        require(is_equal, "A batch's criteria are not those of its series.")
    # The two periods after this series are in the table, and so their regressors are known.
    bands = fits["early"].forecast(2).iloc[:, :4].to_numpy()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        in_table = fits.forecast(2).loc["early"].to_numpy()
    is_equal = np.allclose(
        in_table, bands, rtol=1e-6, atol=1e-6 * np.nanmax(bands[:, 1]), equal_nan=True
    )
    require(is_equal, "A batch's forecast is not that of its series.")


def batch(trial: Trial) -> None:
    frame = trial.inputs.frame
    if (
        trial.method != "mle"
        or frame.shape[1] > 1
        or not isinstance(
            trial.options.get("regressors"), pd.Series | pd.DataFrame | np.ndarray | None
        )
    ):
        raise NotApplicable(
            "A batch is of single series by maximum likelihood, with a table of regressors."
        )
    series = frame.iloc[:, 0]
    wide = pd.DataFrame({"whole": series, "late": series.iloc[2:], "early": series.iloc[:-2]})
    long = wide.rename_axis("when").melt(ignore_index=False, var_name="name", value_name="amount")
    options = _labelled_options(trial)
    options["progress_bar"] = False
    batches = {
        "wide": trial.model.fit_mle_batch(wide, **options),
        "long": trial.model.fit_mle_batch(
            long.reset_index()[::-1], id="name", time="when", **options
        ),
    }
    for name in wide:
        seen = np.flatnonzero(wide[name].notna())
        alone = trial.refit(trial.inputs.rows(slice(seen[0], seen[-1] + 1)))
        for kind, fits in batches.items():
            gap = abs(fits[name].log_likelihood - alone.log_likelihood)
            require(
                gap < 0.01, f"A series' likelihood in a {kind} table is {gap:.3g} from its own."
            )
            require_same_forecast(
                trial, trial.forecast(alone), trial.forecast(fits[name]), f"in a {kind} table"
            )
    _require_tables_of_members(trial, batches["long"])
    with tempfile.TemporaryDirectory() as folder:
        batches["long"].save(path := Path(folder, "batch.nc"))
        saved, loaded = batches["long"]["late"], _loaded(trial, path)["late"]
    require_same(trial.tables(saved), trial.tables(loaded), "in a batch's file")


def units(trial: Trial) -> None:
    trial.check_refits()
    if trial.result._is_discrete:
        raise NotApplicable("Counts have no units.")
    if trial.method == "mcmc" and not isinstance(trial.model, ReadyMade):
        raise NotApplicable("Its priors may be in the units of the data.")
    scaled = trial.refit(trial.inputs._replace(frame=trial.inputs.frame / 100))
    require_same_forecast(
        trial, trial.forecast(trial.result), 100 * trial.forecast(scaled), "in other units"
    )


def date_spellings(trial: Trial) -> None:
    trial.check_refits()
    frame = trial.inputs.frame
    if not calendars.is_dated(frame.index):
        raise NotApplicable("The data have no dates.")
    moments = pd.DatetimeIndex(idata.coordinate(frame.index))
    if (moments != moments.normalize()).any() or getattr(frame.index, "tz", None):
        raise NotApplicable("The dates have times of day or a zone.")
    as_text = frame.set_axis(moments.strftime("%d/%m/%Y"))
    is_by_label = all(
        source.rows.labels is not None or not source.rows.values.ndim
        for source in trial.inputs.sources.values()
    )
    spelt = trial.fit(as_text[::-1] if is_by_label else as_text)
    require(spelt.data.index.equals(moments), "The dates are misread.")
    require_same(
        {"the forecast": trial.forecast(trial.result)},
        {"the forecast": trial.forecast(spelt)},
        "with dates as text",
    )
    if not _is_refused(lambda: spelt.update(as_text.iloc[-1:])):
        require_same(
            {"data": frame},
            {"data": spelt.update(as_text.iloc[-1:]).data},
            "with a date as text in an update",
        )


def _treats_series_alike(trial: Trial) -> bool:
    """A user's `build` does not see the columns' names, so it may tie each to its position."""
    values = []
    for frame in trial.inputs.frame, trial.inputs.frame.iloc[:, ::-1]:
        with trial.result._computing():
            setup = Setup(trial.result.model, trial.inputs._replace(frame=frame))
            problem = setup.specification.problem()
            values.append(total_log_likelihood(problem(setup.start), problem.y))
    return bool(np.isclose(values[0], values[1], 1e-9))


def column_order(trial: Trial) -> None:
    trial.check_refits()
    frame, regressors = trial.inputs.frame, trial.options.get("regressors")
    expected, is_tried = trial.forecast(trial.result), False
    if isinstance(regressors, pd.DataFrame) and regressors.shape[1] > 1:
        last = regressors.select_dtypes("number").dropna().iloc[-STEPS:].reset_index(drop=True)
        other = trial.fit(trial.data, trial.options | {"regressors": regressors.iloc[:, ::-1]})
        first, second = (
            fit.forecast(STEPS, **trial.future | {"regressors": last})
            for fit in (trial.result, other)
        )
        require_same_forecast(trial, first, second, "with the regressors in another order")
        is_tried = True
    is_by_position = any(
        rows.ndim > 1
        and rows.shape[1] > 1
        and rows.shape[1] == frame.shape[1]
        and np.ptp(rows, axis=1).any()
        for rows in trial.inputs.known.values()
    )
    if (
        frame.shape[1] > 1
        and not is_by_position
        and (isinstance(trial.model, ReadyMade) or _treats_series_alike(trial))
    ):
        other = trial.refit(trial.inputs._replace(frame=frame.iloc[:, ::-1]))
        require_same_forecast(
            trial,
            expected,
            trial.forecast(other)[expected.columns],
            "with the series in another order",
        )
    elif not is_tried:
        raise NotApplicable("It has one series, or knows its series by their positions.")


def _loaded(trial: Trial, path: Path) -> Any:
    is_users = "user" in trial.result.model._description()
    return load(path, model=trial.result.model if is_users else None)


def files(trial: Trial) -> None:
    result = trial.result
    with tempfile.TemporaryDirectory() as folder:
        result.save(path := Path(folder, "result.nc"))
        loaded = _loaded(trial, path)
    require(str(loaded) == str(result), "A loaded result prints differently.")
    require_same(
        trial.tables(result) | _filtered(result),
        trial.tables(loaded) | _filtered(loaded),
        "in a file",
    )
    require_same(trial.tables(result), trial.tables(copy.deepcopy(result)), "in a copy")


def _scribble(value: Any) -> None:
    if isinstance(value, dict):
        for part in value.values():
            _scribble(part)
    elif isinstance(value, pd.DataFrame):
        value.loc[:, value.dtypes == np.float64] = 1e6
    elif isinstance(value, pd.Series | np.ndarray) and value.dtype.kind == "f":
        (value.iloc if isinstance(value, pd.Series) else value)[...] = 1e6


def edits(trial: Trial) -> None:
    trial.check_refits()
    data, options = copy.deepcopy((trial.data, trial.options))
    result = trial.fit(data, options)
    _scribble({"data": data, "options": options, "tables": trial.tables(result)})
    _scribble({name: getattr(result, name, None) for name in ("params", "std_errors")})
    require_same(trial.tables(trial.result), trial.tables(result), "after an edit")


LAWS: dict[str, Callable[[Trial], None]] = {
    law.__name__: law
    for law in (
        methods,
        intervals,
        jit,
        update,
        no_look_ahead,
        batch,
        units,
        date_spellings,
        column_order,
        files,
        edits,
        awkward_laws.outliers,
        awkward_laws.unseen_season,
        awkward_laws.other_tables,
    )
}
