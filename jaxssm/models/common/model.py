"""What the ready-made models share: taking data, running chains and labelling the draws."""

import inspect
import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import numpyro.distributions as dist
import pandas as pd

from jaxssm.inference.checks import as_count, check_options
from jaxssm.labelled import frames, idata
from jaxssm.labelled.calendars import Rhythm
from jaxssm.labelled.frames import Table
from jaxssm.mcmc.chains import Sampler, Schedule, run_chains
from jaxssm.models.common import backtest, mixing
from jaxssm.models.common.backtest import Backtest
from jaxssm.models.common.fit import Axes, Fit, Inputs, computing, observed
from jaxssm.models.common.result import Result


def choice(name: str, value: Any, choices: tuple[Any, ...]) -> Any:
    if value not in choices:
        raise ValueError(f"{name} must be one of {choices}, not {value!r}.")
    return value


class Model:
    """The base of the ready-made models."""

    _presample = 0
    _fits: tuple[tuple[str, str], ...] = (("mcmc", "fit"),)  # its methods, the usual one first
    _data_options: tuple[str, ...] = ()  # the keywords of `_inputs`
    _lost_priors: Sequence[str] = ()  # those that a loaded model had when it was fitted
    priors: dict[str, dist.Distribution]

    @property
    def _rhythm(self) -> Rhythm:
        """The periods of its seasonals and cycles."""
        return ()

    def _check_priors(self) -> None:
        if self._lost_priors:
            raise ValueError(
                f"This model was loaded without its priors for {self._lost_priors}. Construct it "
                "again to fit it."
            )

    def _table(self, data: Any) -> Table:
        self._check_priors()
        return frames.as_table(data, self._rhythm)

    def _inputs(self, data: Any, **known: Any) -> Inputs:
        """`data` may have come through the door already."""
        own = data if isinstance(data, Inputs) else self._aligned(self._table(data), **known)
        return self._checked(own)

    def _aligned(self, table: Table, **known: Any) -> Inputs:
        """With its regressors and the like."""
        return Inputs(table.frame, {})

    def _checked(self, inputs: Inputs) -> Inputs:
        """As the model will use them. It raises if it cannot."""
        return inputs

    def _future_options(self, ahead: Inputs) -> dict[str, Any]:
        """What a forecast must be told of some periods."""
        return {name: np.nan_to_num(rows) for name, rows in ahead.known.items()}

    def backtest(
        self,
        data: Any,
        *,
        start: Any,
        steps: int = 1,
        every: int = 1,
        window: int | None = None,
        refit: bool | int = True,
        method: str | None = None,
        prob: float = 0.9,
        season: int = 1,
        progress_bar: bool = True,
        **options: Any,
    ) -> Backtest:
        """Forecasts from many past origins. Each fit sees only its own data, and so do its default
        priors and its scaling. Regressors are taken as known ahead.

        Args:
            data: as for a fit.
            start: the first period to be forecast: a date, or the number of periods before it.
            steps: the longest horizon. It is cut where the data end.
            every: the periods from one origin to the next.
            window: the periods in each sample. By default it grows from the first.
            refit: whether to fit at every origin; or at one in how many. Otherwise the last
                parameters serve, with the new data.
            method: "mle" or "mcmc". By default the first, if the model has it.
            prob: the probability of the bands.
            season: the lag of the naive forecast that scales MASE, such as 12 for monthly data.
            progress_bar: whether to show one for a long run.
            **options: for each fit, such as `num_samples` or `exposure`.

        Returns:
            The forecasts, with their scores and a plot.
        """
        fits = dict(self._fits)
        fit = getattr(self, fits[choice("method", method or next(iter(fits)), tuple(fits))])
        if "progress_bar" in inspect.signature(fit).parameters:
            options["progress_bar"] = False
        known = {name: options.pop(name) for name in self._data_options if name in options}
        return backtest.run(
            self,
            self._inputs(data, **known),
            lambda past: fit(past, **options),
            start,
            as_count("steps", steps),
            as_count("every", every),
            None if window is None else as_count("window", window),
            as_count("refit", refit, 0),
            prob,
            as_count("season", season),
            progress_bar,
        )

    def _sample(
        self,
        inputs: Inputs,
        sampler: Callable[[], Sampler],
        schedule: Schedule,
        seed: int,
    ) -> Result:
        frame = inputs.frame
        draws, stats = run_chains(as_count("seed", seed, least=0), sampler, schedule)
        if broken := [name for name, value in draws.items() if not np.isfinite(value[:, -1]).all()]:
            raise FloatingPointError(
                f"The sampler broke down: {broken[0]} is not finite. The priors may be far from "
                "the scale of the data, or some series may be exact combinations of others."
            )
        axes, times = self._axes(frame), frame.iloc[self._presample :]
        posterior = axes.group(times, draws, idata.DRAWS)
        if advice := self._advice(frame, draws):
            frames.warn(advice, mixing.ConvergenceWarning)
        elif problems := mixing.problems(posterior, stats):
            frames.warn(
                f"The draws may not represent the posterior: {'; '.join(problems)}. Run longer "
                "chains, with num_samples, thin and num_warmup.",
                mixing.ConvergenceWarning,
            )
        own = {"posterior": posterior, "sample_stats": idata.Group(stats, {}, {}, idata.DRAWS, {})}
        if schedule.thin_paths > 1:
            paths = {
                name: draws.pop(name) for name in list(draws) if "time" in axes.dims.get(name, ())
            }
            own["posterior"] = axes.group(times, draws, idata.DRAWS)
            own["paths"] = axes.group(times, paths, idata.DRAWS, every=schedule.thin_paths)
        return self._result(frame, own | observed(inputs, axes))

    def _advice(self, frame: pd.DataFrame, draws: dict[str, np.ndarray]) -> str | None:
        """What is wrong with a posterior, if longer chains would not mend it."""
        return None

    def _description(self) -> dict[str, Any]:
        own = {"settings": self._settings(), "priors": self._given_priors()}
        return {"model": type(self).__name__} | own

    def _result(self, frame: pd.DataFrame, groups: dict[str, Any]) -> Any:
        return self._result_type(groups)(
            self, Fit(frame, groups, self._presample, self._description())
        )

    def _result_type(self, groups: dict[str, Any]) -> type[Result]:
        raise NotImplementedError

    def _axes(self, frame: pd.DataFrame) -> Axes:
        raise NotImplementedError

    def _size(self, frame: pd.DataFrame) -> tuple[int, int]:
        """The number of series, and about that of states."""
        raise NotImplementedError

    def _given_priors(self) -> list[str]:
        return sorted({*self.priors, *self._lost_priors})

    def _settings(self) -> dict[str, Any]:
        """The arguments that make this model again, but for its priors."""
        raise NotImplementedError

    @classmethod
    def _from_settings(cls, settings: dict[str, Any]) -> "Model":
        return cls(**settings)

    def __repr__(self) -> str:
        settings = (f"{k}={v!r}" for k, v in self._settings().items() if v is not None)
        return f"{type(self).__name__}({', '.join(settings)})"


class BayesianModel(Model):
    """A model whose `fit` samples."""

    _usual_thin = 1

    def fit(
        self,
        data: Any,
        *,
        num_samples: int = 2000,
        num_warmup: int | None = None,
        num_chains: int = 2,
        seed: int = 0,
        thin: int | None = None,
        thin_paths: int = 1,
        progress_bar: bool = True,
        dtype: Any = "float64",
        device: Any = None,
        checkpoint: str | os.PathLike | None = None,
        **known: Any,
    ) -> Result:
        """Draws from the posterior. Warns if the chains mix poorly.

        Args:
            data: a DataFrame, a Series or an array, with a row for each period.
            num_samples: the draws kept from each chain.
            num_warmup: the sweeps dropped first, in which the sampler tunes itself: by default
                1000, or 300 to 500 where NUTS alone starts from the mode.
            num_chains: they run side by side, one to a core.
            thin: the sweeps made for each draw kept. It saves memory, since a draw holds paths.
                By default it is one, or up to three with stochastic volatility.
            thin_paths: keeps the paths of one draw in this many, in the group "paths" of `idata`.
                They are most of a result's size. Bands and forecasts then rest on those draws.
            seed: of the random numbers.
            progress_bar: whether to show one.
            dtype: "float64" or "float32".
            device: "auto", "cpu", "gpu" or a `jax.Device`. "auto" leaves a small model on the CPU.
            checkpoint: a folder that keeps the run as it goes. The same call resumes from it.
            **known: `exposure` or `trials`, for a `Structural` with a family.

        Returns:
            The draws, with their forecasts, checks and plots.
        """
        own = list(inspect.signature(BayesianModel.fit).parameters)[2:-1]
        check_options(f"{type(self).__name__}.fit", known, [*own, *self._data_options])
        inputs = self._inputs(data, **known)
        warmup = self._usual_warmup(inputs.frame) if num_warmup is None else num_warmup
        thin = self._usual_thin if thin is None else thin
        schedule = Schedule(
            num_samples, warmup, num_chains, thin, progress_bar, checkpoint, thin_paths
        )
        with computing(dtype, device, *self._size(inputs.frame)):
            return self._sample(inputs, lambda: self._sampler(inputs), schedule.checked(), seed)

    def _usual_warmup(self, frame: pd.DataFrame) -> int:
        return 1000

    def _sampler(self, inputs: Inputs) -> Sampler:
        raise NotImplementedError
