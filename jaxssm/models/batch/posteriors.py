"""Fits a model by MCMC to each of many series, and holds the results."""

from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
import pandas as pd

from jaxssm.aliases import AnyArray
from jaxssm.fit.lanes import take
from jaxssm.fit.plan import divide_rounding_up
from jaxssm.fit.space import flatten_parameters
from jaxssm.inference.checks import as_count
from jaxssm.labelled import idata
from jaxssm.mcmc import from_modes
from jaxssm.mcmc.chains import Schedule
from jaxssm.models.batch import jobs
from jaxssm.models.batch.engine import BatchEngine, use_float64
from jaxssm.models.batch.groups import Grouping
from jaxssm.models.batch.reading import check_any_fittable
from jaxssm.models.batch.result import Batch
from jaxssm.models.common import mixing, outcomes, tables
from jaxssm.models.common.fit import Fit, Setup, build_data_groups
from jaxssm.native import devices
from jaxssm.programs.cache import tracing_lock
from jaxssm.programs.trees import split_arrays
from jaxssm.spec.restricted import Restricted

if TYPE_CHECKING:
    from jaxssm.models.common.result import Result

_STATISTICS = ("mean", "sd", "lower", "upper", "ess", "r_hat")
_INTERVAL_PROB = 0.9  # between "lower" and "upper"
_CPU_NUTS_CHUNK = 128  # series, where their chains run side by side
_CPU_SERIAL_CHUNK = 8  # series, where they take turns


class PosteriorRows(NamedTuple):
    """What a batch keeps of its posteriors, with a row for each series. Files use these names.

    Attributes:
        draws: those that are kept, (series, chains, kept, size).
        statistics: of all the draws, (series, 6, size), in the order of `_STATISTICS`.
        divergent_share: the share of the draws that diverged; NaN for a series without draws.
    """

    draws: np.ndarray
    statistics: np.ndarray
    divergent_share: np.ndarray

    @classmethod
    def blank(cls, num_series: int, num_chains: int, num_kept: int, size: int) -> Self:
        """Returns rows that say that no series has draws."""
        return cls(
            np.full((num_series, num_chains, num_kept, size), np.nan),
            np.full((num_series, len(_STATISTICS), size), np.nan),
            np.full(num_series, np.nan),
        )

    def get_statistic(self, name: str) -> np.ndarray:
        """Returns one of `_STATISTICS`, (series, size)."""
        return self.statistics[:, _STATISTICS.index(name)]


class BatchSampling(NamedTuple):
    """The arguments of `Model.fit_batch` that set up its samplers."""

    num_samples: int = 1000
    num_warmup: int | None = None
    num_chains: int = 2
    num_kept: int = 200
    seed: int = 0

    def validate(self) -> "BatchSampling":
        """Checks each count that is not None, and returns them as Python integers."""
        minima = {"num_samples": 4, "num_warmup": 0, "num_chains": 1, "num_kept": 1, "seed": 0}
        counts = {
            name: as_count(name, count, minima[name])
            for name, count in self._asdict().items()
            if count is not None
        }
        return self._replace(**counts)

    @property
    def kept_draws(self) -> np.ndarray:
        """The evenly spaced positions of the draws that each chain keeps."""
        per_chain = min(self.num_samples, divide_rounding_up(self.num_kept, self.num_chains))
        return np.arange(per_chain) * self.num_samples // per_chain


class PosteriorBatch(Batch):
    """The result of a model's `fit_batch`. `batch[name]` is one series' `Result`, from the draws
    that are kept.

    Attributes:
        model: the model that was fitted.
        names: the names of the series, in the order in which they first came.
    """

    _rows: PosteriorRows

    @property
    def _has_estimates(self) -> np.ndarray:
        return ~np.isnan(self._rows.divergent_share)

    def _find_worst_mixing(self) -> dict[str, np.ndarray]:
        """Returns each series' lowest "ess" and highest "r_hat" over its parameters."""
        return {
            "ess": np.fmin.reduce(self._rows.get_statistic("ess"), axis=1, initial=np.nan),
            "r_hat": np.fmax.reduce(self._rows.get_statistic("r_hat"), axis=1, initial=np.nan),
        }

    def _find_faults(self) -> dict[str, np.ndarray]:
        """Returns, for each status of a fit that has not converged, a mask of its series."""
        worst = self._find_worst_mixing()
        has_parameters = self._grouping.labels.size > 0
        is_unmixed = worst["r_hat"] > mixing.R_HAT_LIMIT
        is_short = ~(worst["ess"] >= mixing.MIN_ESS) & has_parameters
        has_diverged = self._rows.divergent_share > 0.01
        faults = {
            "there is no density at the start": ~self._has_estimates,
            f"R-hat is over {mixing.R_HAT_LIMIT}. Raise num_samples and num_warmup": is_unmixed,
            f"the ESS is under {mixing.MIN_ESS}. Raise num_samples": is_short,
            "over 1 % of the draws diverged. Raise num_warmup, or narrow the priors": has_diverged,
        }
        return {f"not converged: {reason}": mask for reason, mask in faults.items()}

    def _describe_convergence(self) -> np.ndarray:
        masks = self._find_faults() | {"converged": np.ones(len(self), bool)}
        first_that_holds = np.argmax(list(masks.values()), axis=0)
        return np.array(list(masks), object)[first_that_holds]

    def _get_parameter_draws(self, series: np.ndarray) -> np.ndarray:
        _, num_chains, num_kept, size = self._rows.draws.shape
        return self._rows.draws[series].reshape(len(series), num_chains * num_kept, size)

    def _make_result(self, series: int, setup: Setup, is_for_user: bool = False) -> "Result":
        """Returns one series' result. The batch keeps no states, so they are drawn here."""
        inputs = setup.inputs
        draws = self._grouping.extract_parameters(series, self._rows.draws[series])
        with use_float64():
            axes = self._grouping.find_axes(series, setup)
        groups = {"posterior": axes.make_group(inputs.frame, draws, idata.DRAW_DIMS)}
        fit = Fit(inputs, groups | build_data_groups(inputs, axes), axes, setup.traces)
        without_states = setup.model._make_result(fit)
        return without_states._condition_on(inputs) if setup.model._has_code else without_states

    def _with_grouping(self, grouping: Grouping) -> Self:
        return type(self)(grouping, self._rows)

    @property
    def converged(self) -> pd.Series:
        """For each series, whether R-hat is at most 1.05, the effective sample size at least 100,
        and at most 1 % of the draws diverged."""
        return pd.Series(~np.any(list(self._find_faults().values()), axis=0), self.names)

    def summary(self) -> pd.DataFrame:
        """Tabulates the posterior means.

        Returns:
            A row for each series, with its means, its worst "ess" and "r_hat", the share of draws
            that "diverged", "converged" and "status".
        """
        diagnostics = self._find_worst_mixing() | {
            "diverged": self._rows.divergent_share,
            "converged": self.converged.to_numpy(),
            "status": self.status.to_numpy(),
        }
        means = self._label_columns(self._rows.get_statistic("mean"))
        return pd.DataFrame(means | diagnostics, self.names)

    def posterior(self) -> pd.DataFrame:
        """Summarises the parameters' posteriors, from all the draws.

        Returns:
            A row for each series, and two levels of columns: `table["mean"]`, `"sd"`, `"lower"`,
            `"upper"`, `"ess"` and `"r_hat"` each have one for each parameter. 90 % of the draws lie
            between "lower" and "upper".
        """
        frames = {
            name: pd.DataFrame(self._label_columns(self._rows.get_statistic(name)), self.names)
            for name in _STATISTICS
        }
        return pd.concat(frames, axis=1, names=["statistic", "parameter"])


def _summarise_draws(
    draws: np.ndarray, divergences: np.ndarray, sampling: BatchSampling
) -> PosteriorRows:
    """Reduces all the draws, (series, chains, draws, size), to what a batch keeps of them."""
    num_series, num_chains, num_draws, size = draws.shape
    by_chain = draws.transpose(1, 2, 0, 3).reshape(num_chains, num_draws, num_series * size)
    pooled = by_chain.reshape(num_chains * num_draws, num_series * size)
    mean, sd = pooled.mean(axis=0), pooled.std(axis=0)
    lower, upper, *_ = tables.band_quantiles(pooled, _INTERVAL_PROB)
    ess, r_hat = mixing.measure_mixing(by_chain).values()
    statistics = np.array([mean, sd, lower, upper, ess, r_hat])
    return PosteriorRows(
        draws=draws[:, :, sampling.kept_draws],
        statistics=statistics.reshape(len(_STATISTICS), num_series, size).swapaxes(0, 1),
        divergent_share=divergences / (num_chains * num_draws),
    )


def _sample_one_series(setup: Setup, sampling: BatchSampling, seed: int) -> tuple[AnyArray, int]:
    """Runs the sampler of `fit`. Returns its draws, (chains, draws, size), and divergences."""
    model = setup.model
    num_warmup = (
        model._default_warmup(setup) if sampling.num_warmup is None else sampling.num_warmup
    )
    schedule = Schedule(
        sampling.num_samples,
        num_warmup,
        sampling.num_chains,
        thin=model._default_thin,
        progress_bar=False,
        checkpoint=None,
        thin_paths=sampling.num_samples,  # The batch has no use for paths.
    )
    draws, sampler_stats = outcomes.run_sampler(lambda: model._build_sampler(setup), schedule, seed)
    num_divergent = int(np.sum(sampler_stats.get("diverging", 0)))
    if not setup.shapes:
        return np.zeros((sampling.num_chains, sampling.num_samples, 0)), num_divergent
    return flatten_parameters({name: draws[name] for name in setup.shapes}, 2), num_divergent


def _sample_group(
    engine: BatchEngine, members: np.ndarray, seeds: np.ndarray, sampling: BatchSampling
) -> PosteriorRows:
    """Samples some series side by side if NUTS alone moves their parameters, and else one by one.

    A series that fails gets NaN.

    Args:
        seeds: (members, chains, 2).
    """
    draws = np.full((len(members), sampling.num_chains, sampling.num_samples, engine.size), np.nan)
    divergences = np.zeros(len(members), int)
    nuts_problems = {}
    nuts_warmup = sampling.num_warmup
    for position, setup in enumerate(engine.make_setups(members)):
        try:
            with tracing_lock:
                if setup.shapes != engine.shapes:
                    continue
                nuts_problem = engine.model._build_nuts_problem(setup)
                if nuts_problem is not None:
                    nuts_problems[position] = nuts_problem
                    if nuts_warmup is None:
                        nuts_warmup = engine.model._default_warmup(setup)
                    continue
            seed = int(seeds[position, 0, 0])
            draws[position], divergences[position] = _sample_one_series(setup, sampling, seed)
        except (ValueError, FloatingPointError):
            continue
    if nuts_problems:
        positions = np.array(list(nuts_problems))
        lengths = from_modes.ChainLengths(sampling.num_samples, nuts_warmup or 0)
        draws[positions], divergences[positions] = from_modes.sample_posteriors(
            list(nuts_problems.values()), seeds[positions], lengths, engine.workload, engine.devices
        )
    is_valid = np.isfinite(draws).all(axis=(1, 2, 3))
    valid_draws = np.where(is_valid[:, None, None, None], draws, np.nan)
    rows = _summarise_draws(valid_draws, divergences, sampling)
    return rows._replace(divergent_share=np.where(is_valid, rows.divergent_share, np.nan))


def sample_all_series(
    grouping: Grouping, sampling: BatchSampling, options: jobs.ChunkOptions
) -> PosteriorBatch:
    """Draws from the posterior of each series of a grouping."""
    check_any_fittable(grouping.inputs.panel)
    num_series = len(grouping.inputs.lengths)
    num_chains = sampling.num_chains
    num_kept = len(sampling.kept_draws)
    size = grouping.labels.size
    # Each series has its seeds, so that its draws do not depend on the chunks.
    seeds = np.random.SeedSequence(sampling.seed).generate_state(2 * num_series * num_chains)
    seeds = seeds.reshape(num_series, num_chains, 2)

    def sample_chunk(series: np.ndarray) -> PosteriorRows:
        chunk_rows = PosteriorRows.blank(len(series), num_chains, num_kept, size)
        for group, members, positions in grouping.split_by_group(series):
            with group.engine.use_devices():
                rows = _sample_group(group.engine, members, seeds[series[positions]], sampling)
            chunk_rows.draws[positions] = group.to_batch_columns(members, rows.draws)
            chunk_rows.statistics[positions] = group.to_batch_columns(members, rows.statistics)
            chunk_rows.divergent_share[positions] = rows.divergent_share
        return chunk_rows

    # One series shows which sampler runs, and the arrays by which a checkpoint knows the priors.
    engine = grouping.groups[0].engine
    with engine.use_devices():
        setup = jobs.find_first_setup(grouping)
        if setup.specification.layout.model_class is Restricted:
            raise TypeError(
                "A batch keeps no states, which a Restricted model needs. Use fit on each series."
            )
        prior_arguments = [parameter._prior.arguments for parameter in setup.parameters.values()]
        prior_arrays, _ = split_arrays(prior_arguments)
        nuts_problem = setup.model._build_nuts_problem(setup)
        density_arrays = None
        if nuts_problem is not None:
            density_arrays, _ = split_arrays(nuts_problem.target)

    num_threads = 1
    if not devices.is_cpu(engine.devices[0]):
        numbers_per_chain = sampling.num_samples * size
        chunk_size = from_modes.gpu_chunk_size(
            engine.workload, engine.devices, num_chains, numbers_per_chain
        )
    elif nuts_problem is None:
        chunk_size = _CPU_SERIAL_CHUNK
    else:
        chunk_size = _CPU_NUTS_CHUNK
        num_threads = devices.cores()
    blank_row = take(PosteriorRows.blank(1, num_chains, num_kept, size), 0)
    settings = sampling, prior_arrays, density_arrays
    all_rows = jobs.run_in_chunks(
        grouping, sample_chunk, blank_row, settings, options, chunk_size, num_threads
    )
    failed = np.flatnonzero(np.isnan(all_rows.divergent_share))
    grouping = jobs.explain_failures(grouping, failed, lambda setup: setup.start)
    return PosteriorBatch(grouping, all_rows)
