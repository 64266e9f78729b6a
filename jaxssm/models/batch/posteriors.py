"""A model, fitted by MCMC to each of many series."""

from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
import pandas as pd

from jaxssm.fit.space import joined
from jaxssm.inference.checks import as_count
from jaxssm.labelled import idata
from jaxssm.mcmc import from_modes
from jaxssm.mcmc.chains import Schedule
from jaxssm.models.batch import estimates
from jaxssm.models.batch.engine import Engine
from jaxssm.models.batch.estimates import Run
from jaxssm.models.batch.groups import Grouping
from jaxssm.models.batch.result import Batch
from jaxssm.models.common import mixing, outcomes, tables
from jaxssm.models.common.fit import Fit, Setup, computing, observed
from jaxssm.native import devices
from jaxssm.programs.cache import tracing
from jaxssm.programs.trees import split
from jaxssm.spec.restricted import Restricted

if TYPE_CHECKING:
    from jaxssm.models.common.result import Result

_STATISTICS = ("mean", "sd", "lower", "upper", "ess", "r_hat")
_PROB = 0.9
_CPU_CHUNK = 128


class Draws(NamedTuple):
    """With a row for each series.

    Attributes:
        draws: those that are kept, (series, chains, kept, size).
        statistics: of all the draws, (series, 6, size), in the order of `_STATISTICS`.
        divergent_share: of the draws; NaN for a series that has none.
    """

    draws: np.ndarray
    statistics: np.ndarray
    divergent_share: np.ndarray

    @classmethod
    def blank(cls, count: int, chains: int, kept: int, size: int) -> Self:
        shapes = (count, chains, kept, size), (count, len(_STATISTICS), size)
        return cls(np.full(shapes[0], np.nan), np.full(shapes[1], np.nan), np.full(count, np.nan))


class Sampling(NamedTuple):
    """The arguments of `Model.fit_batch`."""

    num_samples: int = 1000
    num_warmup: int | None = None
    num_chains: int = 2
    num_kept: int = 200
    seed: int = 0

    def checked(self) -> "Sampling":
        least = {"num_samples": 4, "num_warmup": 0, "num_chains": 1, "num_kept": 1, "seed": 0}
        given = {name: value for name, value in self._asdict().items() if value is not None}
        return self._replace(
            **{name: as_count(name, value, least[name]) for name, value in given.items()}
        )

    @property
    def kept_draws(self) -> np.ndarray:
        """Their places in each chain."""
        count = min(self.num_samples, -(-self.num_kept // self.num_chains))
        return np.arange(count) * self.num_samples // count


class PosteriorBatch(Batch):
    """The result of a model's `fit_batch`. `batch[name]` is one series' `Result`, from the draws
    that are kept.

    Attributes:
        model: the model that was fitted.
        names: of the series, in the order in which they first came.
    """

    _rows: Draws

    @property
    def _has_estimates(self) -> np.ndarray:
        return ~np.isnan(self._rows.divergent_share)

    def _worst_mixing(self) -> dict[str, np.ndarray]:
        ess, r_hat = (self._rows.statistics[:, _STATISTICS.index(k)] for k in ("ess", "r_hat"))
        return {
            "ess": np.fmin.reduce(ess, axis=1, initial=np.nan),
            "r_hat": np.fmax.reduce(r_hat, axis=1, initial=np.nan),
        }

    def _faults(self) -> dict[str, np.ndarray]:
        """Which series have each, by its words."""
        worst, has_parameters = self._worst_mixing(), self._grouping.labels.size > 0
        is_unmixed, is_short = (
            worst["r_hat"] > mixing.R_HAT_LIMIT,
            ~(worst["ess"] >= mixing.LEAST_ESS),
        )
        has_diverged = self._rows.divergent_share > 0.01
        faults = {
            "there is no density at the start": ~self._has_estimates,
            f"R-hat is over {mixing.R_HAT_LIMIT}. Raise num_samples and num_warmup": is_unmixed,
            f"the ESS is under {mixing.LEAST_ESS}. Raise num_samples": is_short & has_parameters,
            "over 1 % of the draws diverged. Raise num_warmup, or narrow the priors": has_diverged,
        }
        return {f"not converged: {words}": mask for words, mask in faults.items()}

    def _verdicts(self) -> np.ndarray:
        faults = self._faults()
        first = np.argmax([*faults.values(), np.ones(len(self), bool)], axis=0)
        return np.array([*faults, "converged"], object)[first]

    def _parameter_rows(self, series: np.ndarray) -> np.ndarray:
        _, chains, kept, size = self._rows.draws.shape
        return self._rows.draws[series].reshape(len(series), chains * kept, size)

    def _result(self, series: int, setup: Setup, is_for_user: bool = False) -> "Result":
        """Its states are drawn now."""
        draws = self._grouping.parameters_of(series, self._rows.draws[series])
        with computing("float64", None, 1, 1):
            axes = self._grouping.axes_of(series, setup)
        groups = {"posterior": axes.group(setup.inputs.frame, draws, idata.DRAWS)}
        fit = Fit(setup.inputs, groups | observed(setup.inputs, axes), axes, setup.traces)
        result = setup.model._result(fit)
        return result._given(setup.inputs) if setup.model._knows_code else result

    def _given(self, grouping: Grouping) -> Self:
        return type(self)(grouping, self._rows)

    @property
    def converged(self) -> pd.Series:
        """For each series, whether R-hat is at most 1.05, the effective sample size at least 100,
        and at most 1 % of the draws diverged."""
        return pd.Series(~np.any(list(self._faults().values()), axis=0), self.names)

    def summary(self) -> pd.DataFrame:
        """The posterior means.

        Returns:
            A row for each series, with them, its worst "ess" and "r_hat", the share of draws that
            "diverged", "converged" and "status".
        """
        facts = self._worst_mixing() | {"diverged": self._rows.divergent_share}
        facts |= {"converged": self.converged.to_numpy(), "status": self.status.to_numpy()}
        return pd.DataFrame(self._by_label(self._rows.statistics[:, 0]) | facts, self.names)

    def posterior(self) -> pd.DataFrame:
        """The parameters' posteriors, from all the draws.

        Returns:
            A row for each series, and two levels of columns: `table["mean"]`, `"sd"`, `"lower"`,
            `"upper"`, `"ess"` and `"r_hat"` each have one for each parameter. 90 % lie between
            "lower" and "upper".
        """
        parts = {
            name: pd.DataFrame(self._by_label(rows), self.names)
            for name, rows in zip(_STATISTICS, self._rows.statistics.swapaxes(0, 1), strict=True)
        }
        return pd.concat(parts, axis=1, names=["statistic", "parameter"])


def _summarised(draws: np.ndarray, divergences: np.ndarray, sampling: Sampling) -> Draws:
    """From all the draws, (series, chains, draws, size)."""
    count, chains, length, size = draws.shape
    by_column = draws.transpose(1, 2, 0, 3).reshape(chains, length, count * size)
    flat = by_column.reshape(chains * length, count * size)
    columns = flat.mean(axis=0), flat.std(axis=0), *tables.levels_of(flat, _PROB)[:2]
    statistics = np.array([*columns, *mixing.measures(by_column).values()])
    statistics = statistics.reshape(len(_STATISTICS), count, size).swapaxes(0, 1)
    return Draws(draws[:, :, sampling.kept_draws], statistics, divergences / (chains * length))


def _sample_alone(setup: Setup, sampling: Sampling, seed: int) -> tuple[np.ndarray, int]:
    """By the sampler of `fit`: the draws (chains, draws, size), and how many diverged."""
    model, warmup = setup.model, sampling.num_warmup
    warmup = model._usual_warmup(setup) if warmup is None else warmup
    schedule = Schedule(
        sampling.num_samples,
        warmup,
        sampling.num_chains,
        model._usual_thin,
        False,
        None,
        sampling.num_samples,
    )
    draws, stats = outcomes.drawn(lambda: model._sampler(setup), schedule, seed)
    shape = sampling.num_chains, sampling.num_samples, 0
    values = (
        joined({name: draws[name] for name in setup.shapes}, 2) if setup.shapes else np.zeros(shape)
    )
    return values, int(np.sum(stats.get("diverging", 0)))


def _sample(engine: Engine, members: np.ndarray, seeds: np.ndarray, sampling: Sampling) -> Draws:
    """Side by side where NUTS alone moves the parameters, and otherwise one by one."""
    shape = len(members), sampling.num_chains, sampling.num_samples, engine.size
    draws, divergences = np.full(shape, np.nan), np.zeros(len(members), int)
    problems, warmup = {}, sampling.num_warmup
    for place, setup in enumerate(engine.setups_of(members)):
        try:
            with tracing:
                if setup.shapes != engine.shapes:
                    continue
                if (problem := engine.model._nuts_problem(setup)) is not None:
                    problems[place] = problem
                    warmup = engine.model._usual_warmup(setup) if warmup is None else warmup
                    continue
            draws[place], divergences[place] = _sample_alone(
                setup, sampling, int(seeds[place, 0, 0])
            )
        except (ValueError, FloatingPointError):
            continue
    if problems:
        places = np.array(list(problems))
        lengths = from_modes.Lengths(sampling.num_samples, warmup or 0)
        draws[places], divergences[places] = from_modes.sample(
            list(problems.values()), seeds[places], lengths, engine.workload, engine.devices
        )
    is_valid = np.isfinite(draws).all(axis=(1, 2, 3))
    summary = _summarised(
        np.where(is_valid[:, None, None, None], draws, np.nan), divergences, sampling
    )
    return summary._replace(divergent_share=np.where(is_valid, summary.divergent_share, np.nan))


def sample_each(grouping: Grouping, sampling: Sampling, run: Run) -> PosteriorBatch:
    estimates.check_any_fittable(grouping)
    count, chains = len(grouping.inputs.lengths), sampling.num_chains
    shape = chains, len(sampling.kept_draws), grouping.labels.size
    seeds = (
        np.random.SeedSequence(sampling.seed)
        .generate_state(2 * count * chains)
        .reshape(count, chains, 2)
    )

    def work(series: np.ndarray) -> Draws:
        whole = Draws.blank(len(series), *shape)
        for group, members, places in grouping.among(series):
            with group.engine.computing():
                part = _sample(group.engine, members, seeds[series[places]], sampling)
            whole.draws[places], whole.statistics[places] = (
                group.widened(members, x) for x in part[:2]
            )
            whole.divergent_share[places] = part.divergent_share
        return whole

    engine = grouping.groups[0].engine
    with engine.computing():
        setup = estimates.first_setup(grouping)
        if setup.specification.layout.kind is Restricted:
            raise TypeError("A batch keeps no states, which a Restricted model needs. Use fit.")
        priors = split([parameter._prior.arguments for parameter in setup.parameters.values()])[0]
        problem = setup.model._nuts_problem(setup)
        density = problem and split(problem.target)[0]
    if devices.is_cpu(engine.devices[0]):
        chunk_size, threads = (8, 1) if problem is None else (_CPU_CHUNK, devices.cores())
    else:
        chunk_size, threads = (
            from_modes.gpu_chunk_size(
                engine.workload, engine.devices, chains, sampling.num_samples * shape[2]
            ),
            1,
        )
    like = Draws(*(rows[0] for rows in Draws.blank(1, *shape)))
    draws = Draws(
        *estimates.run_job(
            grouping, work, like, (sampling, priors, density), run, chunk_size, threads
        )
    )
    failed = np.flatnonzero(np.isnan(draws.divergent_share))
    return PosteriorBatch(estimates.with_causes(grouping, failed, lambda setup: setup.start), draws)
