"""The result of MCMC on a NumPyro function, whose sites may be paths over time.

A "growing" site is a latent one whose shape depends on the length of the data. It cannot be padded
or carried to other data, and a forecast has to draw its future values.
"""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Self

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxssm.labelled import frames
from jaxssm.mcmc import evidence
from jaxssm.mcmc.evidence import MarginalLikelihood
from jaxssm.models.common import state_programs
from jaxssm.models.common.inputs import Future, Inputs
from jaxssm.models.common.result import Result
from jaxssm.models.common.specification import Problem
from jaxssm.models.numpyro_model.call import stage_and_prune
from jaxssm.models.numpyro_model.sites import SiteSurvey
from jaxssm.native import random
from jaxssm.programs.cache import run
from jaxssm.programs.staged import Staged

if TYPE_CHECKING:
    from jaxssm.models.numpyro_model.model import NumPyroModel


# A function that is mapped over draws must close over nothing, so these two take another as data.
def _apply_with_key(function: Staged, key: Array, draw: dict[str, Array]) -> dict[str, Array]:
    return function(key, draw)


def _apply_without_key(
    function: Callable[[dict[str, Array]], dict[str, Array]], key: Array, draw: dict[str, Array]
) -> dict[str, Array]:
    return function(draw)


class NumPyroResult(Result):
    """A `Result` of a model that `from_numpyro` made."""

    model: "NumPyroModel"

    @property
    def _sites(self) -> SiteSurvey:
        with self._use_float64():
            return self.model._survey_sites(self._inputs, self._fit.traces)

    @property
    def _path_names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*super()._path_names, *self._sites.path_axes]))

    def _parameter_draws(self) -> dict[str, np.ndarray]:
        """Returns the latent sites' draws, with each time axis back where the function has it."""
        stored_draws = self._draws()
        sites = self._sites
        draws = {name: stored_draws[name] for name in sites.start}
        for name, axis in sites.path_axes.items():
            if name in draws:
                draws[name] = np.moveaxis(draws[name], 2, 2 + axis)
        return draws

    def _path_table(self, name: str, prob: float, filtered: bool) -> pd.DataFrame:
        sites = self._sites
        if filtered and (sites.growing or name in sites.path_axes):
            site_name = sites.growing[0] if sites.growing else name
            raise TypeError(
                f"The path of {site_name!r} is drawn given all the data, so nothing here is "
                "filtered. Pass filtered=False."
            )
        return super()._path_table(name, prob, filtered)

    def _draw_future_sites(self, future: Future, seed: int) -> Future:
        """Returns the future with draws in which each growing site goes on by its prior."""
        sites = self._sites
        if not sites.growing:
            return future
        for name in sites.growing:
            if name not in sites.plate_axes:
                raise ValueError(
                    f"The site {name!r} grows with the data, but how it goes on is not declared. "
                    'Draw its independent steps in numpyro.plate("time", len(y)).'
                )
        call = self.model._bind_data(self._inputs_through(future))
        continue_paths = functools.partial(call.continue_paths, sites.plate_axes)
        with self._use_float64():
            function = stage_and_prune(continue_paths, random.key(0), sites.start)
        draws = self._map_draws(_apply_with_key, (function,), self._parameter_draws(), seed + 2)
        return future._replace(draws=draws)

    def _problem(
        self, numbers_per_period: int | None = 0, future: Future | None = None, min_padding: int = 0
    ) -> Problem:
        """Returns the problem of the data and a future. With a growing site it has no padding."""
        if not self._sites.growing:
            return super()._problem(numbers_per_period, future, min_padding)
        with self._use_float64():
            problem = self._specification.problem()
            if future is None:
                return problem
            longer_draw = jax.tree.map(lambda draws: draws[0, 0], future.draws)
            past_draw = jax.tree.map(lambda draws: draws[0, 0], self._parameter_draws())
            shapes = {name: array.shape for name, array in longer_draw.items()}
            longer_inputs = self._inputs_through(future)
            specification = self.model._specification(longer_inputs, shapes, self._fit.traces)
            longer_problem = specification.problem()
            likelihood_before = run(state_programs.log_likelihood, problem, past_draw)
            likelihood_after = run(state_programs.log_likelihood, longer_problem, longer_draw)
        self._check_past_is_unchanged(likelihood_before, likelihood_after)
        return longer_problem

    def _forecast_draws(
        self, future: Future, seed: int, num_paths: int | None = None
    ) -> np.ndarray:
        if future.given is not None and self._sites.growing:
            frames.warn(
                f"given informs the states, but not the site {self._sites.growing[0]!r}, which "
                "goes on by its prior. If the conditions should move it, make it a state."
            )
        return super()._forecast_draws(self._draw_future_sites(future, seed), seed)

    def _log_scores(self, future: Future, actual: np.ndarray) -> np.ndarray | None:
        return super()._log_scores(self._draw_future_sites(future, 0), actual)

    def _condition_on(self, inputs: Inputs) -> Self:
        growing = self._sites.growing
        if growing:
            raise TypeError(
                f"The path of {growing[0]!r} cannot be carried to other data. Fit it again."
            )
        return super()._condition_on(inputs)

    def _draws_for(self, inputs: Inputs) -> dict[str, np.ndarray]:
        """Returns the draws with their deterministic sites computed anew from other data."""
        with self._use_float64():
            recorder = self.model._build_recorder(inputs, self._fit.traces)
        return self._map_draws(_apply_without_key, (recorder,), self._parameter_draws())

    def _evidence(self, key: Array, num_samples: int | None) -> MarginalLikelihood:
        args, keywords = self.model._bind_data(self._inputs).arguments()
        draws = self._parameter_draws()
        return evidence.marginal_likelihood(
            key, self.model.function, draws, *args, num_samples=num_samples, **keywords
        )
