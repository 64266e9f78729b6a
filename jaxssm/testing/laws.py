"""The laws of one result: its methods, intervals, likelihood, updates and files.

Each `check_` function takes a `Trial`, and raises if its law is broken.
"""

import contextlib
import copy
import tempfile
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd

from jaxssm.fit.likelihood import total_log_likelihood
from jaxssm.inference.likelihood import log_likelihood
from jaxssm.labelled import idata
from jaxssm.models import SARIMAX, TVPVAR, VAR, DynamicFactor, Result, compare
from jaxssm.precision.terms import LOG_TWO_PI
from jaxssm.spec.restricted import Restricted
from jaxssm.testing.trial import (
    STEPS,
    NamedTables,
    NotApplicable,
    Trial,
    is_refused,
    require,
    require_estimate,
    require_same,
    require_same_forecast,
)


def _collect_filtered_tables(result: Result) -> NamedTables:
    """Returns those of a result's tables in which a row rests on no later data."""
    tables = {}
    if not is_refused(result.fitted):
        tables = {"fitted()": result.fitted(), "residuals()": result.residuals()}
    for name in result._path_names:
        with contextlib.suppress(TypeError):
            tables[f"the filtered path {name}"] = result.paths(name, filtered=True)
    return tables


def _collect_all_tables(trial: Trial, result: Result) -> NamedTables:
    return trial.collect_tables(result) | _collect_filtered_tables(result)


def check_methods(trial: Trial) -> None:
    """Checks that every method of a result runs, and that maximum likelihood converges."""
    result = trial.result
    require(repr(result) in str(result), "Printing the result does not name it.")
    _require_forecasts(trial)
    _require_diagnostics_and_plots(trial)
    _require_model_comparison(trial)
    _require_backtest(trial)


def _require_forecasts(trial: Trial) -> None:
    """Requires a finite forecast wherever the data determine one, and paths of the right shape."""
    result = trial.result
    is_undetermined, *_ = result._blind_cells(result._read_future(STEPS, **trial.future_options))
    medians = trial.collect_tables(result)["the forecast"]["median"]
    require(is_undetermined | np.isfinite(medians), "The forecast is not finite.")
    paths = result.sample_forecast(STEPS, **trial.future_options)
    expected_shape = STEPS, result.data.shape[1]
    require(
        paths.shape[2:] == expected_shape,
        f"The paths have shape {paths.shape}, which should end with {expected_shape}.",
    )


def _require_diagnostics_and_plots(trial: Trial) -> None:
    """Requires that the plots can be drawn, and that a result with a filter has diagnostics."""
    import matplotlib.pyplot as plt  # It is slow to import.

    result = trial.result
    figures = [result.plot(), result.plot_forecast(STEPS, **trial.future_options)]
    if "fitted()" in _collect_filtered_tables(result):
        require(result.residuals().notna().any(), "A series has no residuals.")
        result.diagnostics()
        figures.append(result.plot_diagnostics())
    for figure in figures:
        figure.canvas.draw()
        plt.close(figure)


def _require_model_comparison(trial: Trial) -> None:
    """Requires a converged search with finite criteria, or a finite marginal likelihood."""
    result = trial.result
    groups = idata.to_groups(result.idata)
    if trial.method == "mle":
        require(require_estimate(result).converged, "The search has not converged.")
        require(np.isfinite(compare({"fit": result})), "The criteria are not finite.")
    elif not is_refused(result._check_has_evidence):
        with warnings.catch_warnings(action="ignore"):  # The chain is too short to be trusted.
            result.loo()
            require(
                np.isfinite(groups["log_likelihood"]["y"]),
                "A term of the likelihood is not finite.",
            )
            evidence = result.marginal_likelihood(num_samples=100)
        require(np.isfinite(evidence.log_value), "The marginal likelihood is not finite.")


def _require_backtest(trial: Trial) -> None:
    """Requires finite scores from a backtest on the last periods."""
    options = trial.options | trial.method_options
    options |= {"method": trial.method, "progress_bar": False}
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        backtest = trial.model.backtest(
            trial.data, start=-STEPS, steps=STEPS, every=STEPS, **options
        )
        scores = backtest.scores()
    require(np.isfinite(scores[["mae", "crps", "log_score"]]), "A backtest's score is not finite.")


def check_intervals(trial: Trial) -> None:
    """Checks that each interval contains its estimate."""
    result = trial.result
    for name, table in _collect_all_tables(trial, result).items():
        centre_column = next((column for column in ("median", "estimate") if column in table), None)
        if centre_column is None or name == "data" or "lower" not in table:
            continue
        lower = np.asarray(table["lower"], float)
        centre = np.asarray(table[centre_column], float)
        upper = np.asarray(table["upper"], float)
        is_outside = (centre < lower) | (centre > upper)  # NaN is not outside.
        require(~is_outside, f"An interval of {name} misses its {centre_column}.")
    if trial.method == "mle":
        summary = result.summary().dropna()
        require(summary["lower"] < summary["upper"], "An interval of the summary has no width.")


def check_jit(trial: Trial) -> None:
    """Checks that an eager call, `jit` and the fit give one likelihood at the estimates."""
    result = trial.result
    model = result.model
    if (
        isinstance(model, TVPVAR | DynamicFactor)
        or (isinstance(model, VAR) and not model._is_gaussian)
        or result._specification.layout.model_class is Restricted
    ):
        raise NotApplicable("It has no one model with a likelihood.")
    with result._use_float64():
        problem = result._specification.problem()
        params = result._point_estimate()
        under_jit = jax.jit(lambda params: total_log_likelihood(problem(params), problem.y))(params)
        log_likelihoods: dict[str, float | jax.Array] = {"the fit's program": result._fingerprint()}
        if not result._specification.layout.is_plate:
            state_space_model = problem(params)
            assert not isinstance(state_space_model, Restricted)
            log_likelihoods["an eager call"] = log_likelihood(state_space_model, problem.y)
    if trial.method == "mle":
        reported = require_estimate(result).log_likelihood
        if isinstance(model, SARIMAX):
            # An ARIMA's likelihood is of its differences. That of its state space model also has a
            # constant for each period that the differencing uses up.
            num_periods = len(model.component._differences) - len(result._blind_spots.pinned)
            reported = reported - num_periods * LOG_TWO_PI / 2
        log_likelihoods["the result"] = reported
    for source, value in log_likelihoods.items():
        require(
            np.isclose(value, under_jit, 1e-7),
            f"The likelihood is {under_jit} under jit, but {value} in {source}.",
        )


def _skip_unless_updatable(trial: Trial) -> None:
    """Raises `NotApplicable` if the result refuses `update`."""
    if is_refused(lambda: trial.result.update(trial.result.data.iloc[-1:])):
        raise NotApplicable("Its paths cannot be carried to other data.")


def _alter_values(frame: pd.DataFrame) -> pd.DataFrame:
    """Returns other data that any model accepts, with the same gaps.

    Each value becomes its series' minimum, and the minimum itself becomes the maximum.
    """
    extremes = np.where(frame == frame.min(), frame.max(), frame.min())
    return frame.where(frame.isna(), extremes)


def check_update(trial: Trial) -> None:
    """Checks that an update equals the whole data at the same parameters, revisions included."""
    _skip_unless_updatable(trial)
    frame = trial.inputs.frame
    last_rows = slice(-STEPS, None)
    earlier_fit = trial.refit(trial.inputs.select_periods(slice(-STEPS)))
    expected = trial.collect_tables(earlier_fit._condition_on(trial.inputs))
    options = trial.options_for(last_rows, fill_gaps=False)
    updated = earlier_fit.update(frame[last_rows], **options)
    require_same(expected, trial.collect_tables(updated), "in an update")

    first_release = earlier_fit.update(
        _alter_values(frame)[last_rows], **trial.options_for(last_rows, scale=1.5)
    )
    revised = first_release.update(frame[last_rows], **options)
    if revised._updates_by_mcmc:
        require_same({"data": frame}, {"data": revised.data}, "in a revision")
        require_same_forecast(
            trial, expected["the forecast"], trial.forecast(revised), "in a revision"
        )
        return
    expected_after_revision = {name: expected[name] for name in ("data", "summary", "the forecast")}
    require_same(expected_after_revision, trial.collect_tables(revised), "in a revision")


def check_no_look_ahead(trial: Trial) -> None:
    """Checks that nothing filtered or one step ahead changes with the second half of the data."""
    _skip_unless_updatable(trial)
    result = trial.result
    num_periods = len(result.data)
    middle = num_periods // 2
    altered_data = _alter_values(result.data)
    if result._blind_spots.spots:
        # The undetermined periods are found from all the data, so their values stay as they are.
        is_undetermined, *_ = result._blind_cells()
        altered_data = altered_data.mask(is_undetermined, result.data)
    tables_before = _collect_filtered_tables(result)
    tables_after = _collect_filtered_tables(result.update(altered_data.iloc[middle:]))

    def take_first_half(tables: NamedTables) -> NamedTables:
        """Counts rows from the end, since a table may lack the first periods."""
        halves = {}
        for name, table in tables.items():
            # The prediction of the first altered period rests on earlier data only.
            stop = middle + 1 if name == "fitted()" else middle
            halves[name] = table.iloc[: stop - num_periods]
        return halves

    if isinstance(result.model, DynamicFactor) and (
        result.model.intercept or result._regressor_arrays
    ):
        raise NotApplicable("Its intercepts and coefficients are estimated again in an update.")
    if not tables_before:
        raise NotApplicable("It has no filter.")
    require_same(take_first_half(tables_before), take_first_half(tables_after), "with later data")


def check_files(trial: Trial) -> None:
    """Checks that a loaded result, and a copy, equal the result itself."""
    result = trial.result
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "result.nc")
        result.save(path)
        loaded = trial.load(path)
    require(str(loaded) == str(result), "A loaded result prints differently.")
    require_same(
        _collect_all_tables(trial, result), _collect_all_tables(trial, loaded), "in a file"
    )
    require_same(
        trial.collect_tables(result), trial.collect_tables(copy.deepcopy(result)), "in a copy"
    )


def _overwrite_floats(container: object) -> None:
    """Overwrites, in place, the floats of an array or a table, or of all those in nested dicts."""
    if isinstance(container, dict):
        for member in container.values():
            _overwrite_floats(member)
    elif isinstance(container, pd.DataFrame):
        container.loc[:, container.dtypes == np.float64] = 1e6
    elif isinstance(container, pd.Series) and container.dtype.kind == "f":
        container.iloc[...] = 1e6
    elif isinstance(container, np.ndarray) and container.dtype.kind == "f":
        container[...] = 1e6


def check_edits(trial: Trial) -> None:
    """Checks that editing a fit's inputs or its tables afterwards does not change the result."""
    trial.skip_unless_first()
    data, options = copy.deepcopy((trial.data, trial.options))
    result = trial.fit(data, options)
    _overwrite_floats({"data": data, "options": options, "tables": trial.collect_tables(result)})
    _overwrite_floats({name: getattr(result, name, None) for name in ("params", "std_errors")})
    require_same(trial.collect_tables(trial.result), trial.collect_tables(result), "after an edit")
