"""What the models share that are fitted by maximum likelihood, to one series or to many."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxssm.fit.mle import as_limit
from jaxssm.fit.verdict import MESSAGES, Status
from jaxssm.inference.checks import check_options
from jaxssm.labelled import frames, panels
from jaxssm.models.common import batch, intervals
from jaxssm.models.common.fit import Estimate, Inputs, computing, observed
from jaxssm.models.common.likelihood_result import LikelihoodResult
from jaxssm.models.common.model import BayesianModel


class LikelihoodModel(BayesianModel):
    _fits = (("mle", "fit_mle"), ("mcmc", "fit"))

    def fit_mle(
        self,
        data: Any,
        *,
        init: Mapping[str, Any] | None = None,
        max_iterations: int = 2000,
        dtype: Any = "float64",
        device: Any = None,
        **known: Any,
    ) -> LikelihoodResult:
        """Maximises the likelihood. Warns if it does not converge. The maximum is a local one.

        Args:
            data: a DataFrame, a Series or an array, with a row for each period.
            init: starting values for some parameters. A cycle's likelihood often has several
                peaks; the search starts at the strongest frequency in the data.
            max_iterations: the most steps of the search.
            dtype: "float64" or "float32".
            device: "auto", "cpu", "gpu" or a `jax.Device`. "auto" leaves a small model on the CPU.
            **known: `exposure` or `trials`, for a `Structural` with a family.

        Returns:
            The estimates, with their forecasts, checks and plots.
        """
        own = "init", "max_iterations", "dtype", "device", *self._data_options
        check_options(f"{type(self).__name__}.fit_mle", known, own)
        inputs, most = self._inputs(data, **known), as_limit(max_iterations)
        with computing(dtype, device, *self._size(inputs.frame)):
            (found,) = self._solved([self._problem(inputs)], init or {}, most)
            if found.status == Status.INVALID_START:
                self._explain(inputs, init or {})
        if found.status != Status.CONVERGED:
            frames.warn(f"fit_mle has {MESSAGES[found.status]}.", RuntimeWarning)
        return self._estimate(inputs, found)

    def fit_mle_batch(
        self,
        data: Any,
        *,
        id: Any = None,
        time: Any = None,
        value: Any = None,
        regressors: Any = None,
        max_iterations: int = 2000,
        chunk_size: int | None = None,
        checkpoint: str | os.PathLike | None = None,
        progress_bar: bool = True,
        device: Any = None,
        **known: Any,
    ) -> batch.ModelBatch:
        """Fits the model to each of many series, as `fit_mle` would. Each runs from its own first
        value to its own last. One that fails gets a status, and harms no other.

        Args:
            data: a long DataFrame, with a row for each value; a wide one, with a column for each
                series; or a dict or a list of series.
            id: of a long frame, the column or the level of its index that names the series.
            time: likewise for the dates. By default they are found as for one series.
            value: likewise for the values. By default it is the one column that is left.
            regressors: each series' own: columns of a long frame, or a dict by the series' names.
                Those that all share belong to the model. Rows after a series' last value serve
                its forecasts.
            max_iterations: the most steps of each search.
            chunk_size: the series in work at one time, which bounds memory.
            checkpoint: a folder that keeps each finished chunk. The same call resumes from it.
            progress_bar: whether to show one.
            device: "auto", "cpu", "gpu" or a `jax.Device`.
            **known: `exposure` or `trials`: a number, a column, a wide frame or a dict.

        Returns:
            All the results, with a summary and forecasts.
        """
        check_options(f"{type(self).__name__}.fit_mle_batch", known, self._data_options)
        self._check_priors()
        own = {k: v for k, v in (known | {"regressors": regressors}).items() if v is not None}
        panel = panels.as_panel(data, panels.Columns(id, time, value), own, self._rhythm)
        options = as_limit(max_iterations), chunk_size, checkpoint, progress_bar, device
        return batch.fit_each(self, panel, *options)

    def _estimate(self, inputs: Inputs, found: Estimate) -> Any:
        frame, axes = inputs.frame, self._axes(inputs.frame)
        facts: dict[str, Any] = {
            "log_likelihood": found.log_likelihood,
            "num_params": found.num_params,
            "converged": int(found.status == Status.CONVERGED),
        }
        groups = {
            "estimate": axes.group(frame, found.values, **facts),
            "std_error": axes.group(frame, found.errors, (), **self._bounds()),
        }
        return self._result(frame, groups | observed(inputs, axes))

    def _bounds(self) -> dict[str, np.ndarray]:
        """The ends of the supports that priors have set, which a saved result must keep."""
        return intervals.stated(self.priors)

    def _with_regressors(self, x: Any) -> "LikelihoodModel":
        """The model of a series that has these regressors of its own."""
        raise NotImplementedError

    def _shapes(self, inputs: Inputs) -> dict[str, tuple[int, ...]]:
        """Of the parameters."""
        raise NotImplementedError

    def _problem(self, inputs: Inputs) -> Any:
        """What `_solved` needs of one series. Bad data raise a ValueError."""
        raise NotImplementedError

    def _solved(self, problems: list[Any], init: Mapping[str, Any], most: int) -> list[Estimate]:
        raise NotImplementedError

    def _explain(self, inputs: Inputs, init: Mapping[str, Any]) -> None:
        """Raises the cause of a start without a likelihood, if it is known."""

    def _forecasts(self, results: list[Any], steps: int, options: list[dict]) -> Any:
        """Each result's means and variances, (2, steps); or None if its forecast is not normal."""
        pairs = zip(results, options, strict=True)
        return [np.array(own._forecast_moments(steps, **more))[..., 0] for own, more in pairs]
