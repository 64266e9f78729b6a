"""What the ready-made models share: taking data, running chains and labelling the draws."""

import contextlib
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd

from jaxssm.inference.checks import as_count
from jaxssm.labelled import frames, idata
from jaxssm.labelled.storage import Groups
from jaxssm.mcmc.chains import Chain, Schedule, make_schedule, run_chains
from jaxssm.models import tables
from jaxssm.models.result import Result
from jaxssm.native import devices

Priors = Mapping[str, dist.Distribution]


@contextlib.contextmanager
def computing(dtype: Any, device: Any) -> Iterator[None]:
    if np.dtype(dtype) not in (np.float32, np.float64):
        raise ValueError(f'dtype must be "float64" or "float32", not {dtype!r}.')
    with jax.enable_x64(bool(np.dtype(dtype) == np.float64)), devices.running_on(device):
        yield


def checked_priors(priors: Priors | None, names: list[str]) -> dict[str, dist.Distribution]:
    for name, prior in (priors or {}).items():
        if name not in names:
            raise ValueError(f"priors names {name!r}, but this model has {names}.")
        if not isinstance(prior, dist.Distribution):
            raise TypeError(f"priors[{name!r}] must be a NumPyro distribution, not {prior!r}.")
    return dict(priors or {})


def shaped(name: str, prior: dist.Distribution, shape: tuple[int, ...]) -> dist.Distribution:
    """A prior expanded to the shape of its site, in the precision in use."""
    batch, event = np.split(np.array(shape, int), [max(0, len(shape) - prior.event_dim)])
    try:
        if tuple(event) != prior.event_shape:
            raise ValueError
        return prior.expand(tuple(batch.tolist()))
    except ValueError:
        raise ValueError(
            f"The prior of {name} has shape {prior.shape()}, which does not extend to {shape}."
        ) from None


def choice(name: str, value: Any, choices: tuple[Any, ...]) -> Any:
    if value not in choices:
        raise ValueError(f"{name} must be one of {choices}, not {value!r}.")
    return value


class Model:
    """The base of the ready-made models."""

    _presample = 0  # the first rows, which serve only as lags or to train a prior
    _path_names: tuple[str, ...] = ()
    _lost_priors: Sequence[str] = ()  # those that a loaded model had when it was fitted
    priors: dict[str, dist.Distribution]

    def _sample(
        self,
        frame: pd.DataFrame,
        chain: Callable[[], Chain],
        schedule: Schedule,
        seed: int,
        dtype: Any,
        device: Any,
        groups: Groups,
    ) -> Result:
        with computing(dtype, device):
            key = jax.random.key(as_count("seed", seed, least=0))
            draws, stats = run_chains(key, chain(), schedule)
        if broken := [name for name, value in draws.items() if not np.isfinite(value[:, -1]).all()]:
            raise FloatingPointError(
                f"The sampler broke down: {broken[0]} is not finite. The priors may be far from "
                "the scale of the data, or some series may be exact combinations of others."
            )
        groups = groups | {
            "posterior": self._labelled(frame, draws),
            "sample_stats": idata.dataset(stats, {}, {}),
        }
        result = self._result(frame, groups)
        result._warn()
        return result

    def _labelled(self, frame: pd.DataFrame, values: Mapping[str, Any], **options: Any) -> Any:
        dims, coords = self._axes(frame)
        own = {"time": frame.index[self._presample :], "series": frame.columns}
        ordered = {name: values[name] for name in [*dims, *values] if name in values}
        return idata.dataset(ordered, dims, own | {"series_2": frame.columns} | coords, **options)

    def _result(self, frame: pd.DataFrame, groups: Groups) -> Any:
        coords = {"time": frame.index, "series": frame.columns}
        observed = idata.dataset({"y": frame}, {"y": ["time", "series"]}, coords, leading=())
        return self._result_type(groups)(self, frame, groups | {"observed_data": observed})

    def _result_type(self, groups: Groups) -> type[Result]:
        return Result

    def _frame(self, data: Any) -> pd.DataFrame:
        if self._lost_priors:
            raise ValueError(
                f"This model was loaded without its priors for {self._lost_priors}. Construct it "
                "again to fit it."
            )
        return frames.as_frame(data)

    def _given_priors(self) -> list[str]:
        return sorted({*self.priors, *self._lost_priors})

    def _axes(self, frame: pd.DataFrame) -> tuple[dict[str, list[str]], dict[str, Any]]:
        """The dimensions of each variable, and the labels along them."""
        raise NotImplementedError

    def _settings(self) -> dict[str, Any]:
        """The arguments that make this model again, but for its priors."""
        raise NotImplementedError

    @classmethod
    def _from_settings(cls, settings: dict[str, Any]) -> "Model":
        return cls(**settings)

    def __repr__(self) -> str:
        settings = (f"{k}={v!r}" for k, v in self._settings().items() if v is not None)
        return f"{type(self).__name__}({', '.join(settings)})"

    def _forecast_moments(self, result: Any, steps: int, **options: Any) -> tuple[Any, Any]:
        """The means and variances, for a result of maximum likelihood."""
        raise NotImplementedError

    def _paths(self, result: Result, name: str, prob: float) -> pd.DataFrame:
        variable = result._group("posterior")[name]
        axes = [variable[dim].values.tolist() for dim in variable.dims[3:]]
        names = axes[0] if len(axes) == 1 else list(pd.MultiIndex.from_product(axes))
        return tables.from_draws(variable.values, result._times, names, prob)

    def _plot_columns(self, result: Result, name: str) -> int | None:
        return None

    def _sample_forecast(self, result: Result, steps: int, seed: int, **options: Any) -> np.ndarray:
        raise NotImplementedError

    def _responses(
        self, result: Result, steps: int, period: int, **options: Any
    ) -> tuple[np.ndarray, list[Any]]:
        """(chains, draws, horizon, response, shock), and the names of the shocks."""
        raise TypeError(f"{type(self).__name__} is not a VAR, and has no impulse responses.")


class BayesianModel(Model):
    """A model whose `fit` samples."""

    def fit(
        self,
        data: Any,
        *,
        num_samples: int = 2000,
        num_warmup: int = 1000,
        num_chains: int = 2,
        seed: int = 0,
        thin: int = 1,
        progress_bar: bool = True,
        dtype: Any = "float64",
        device: Any = None,
        checkpoint: str | os.PathLike | None = None,
    ) -> Result:
        """Draws from the posterior. Warns if the chains mix poorly.

        Args:
            data: a DataFrame, a Series or an array, with a row for each period.
            num_samples: the draws kept from each chain.
            num_warmup: the sweeps dropped first, in which the sampler tunes itself.
            num_chains: they run side by side, one to a core.
            thin: the sweeps made for each draw kept. It saves memory, since a draw holds paths.
            device: "auto", "cpu", "gpu" or a `jax.Device`.
            checkpoint: a folder that keeps the run as it goes. The same call resumes from it.
        """
        schedule = make_schedule(num_samples, num_warmup, num_chains, thin, progress_bar)._replace(
            checkpoint=checkpoint
        )
        frame = self._frame(data)
        return self._sample(
            frame,
            lambda: self._chain(frame, schedule.num_warmup),
            schedule,
            seed,
            dtype,
            device,
            {},
        )

    def _chain(self, frame: pd.DataFrame, num_warmup: int) -> Chain:
        raise NotImplementedError
