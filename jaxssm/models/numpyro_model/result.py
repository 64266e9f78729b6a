"""The result of MCMC on a NumPyro function, whose sites may be paths over time."""

import functools
from typing import Any, Self

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxssm.fit.space import Params
from jaxssm.mcmc import evidence
from jaxssm.mcmc.evidence import MarginalLikelihood
from jaxssm.models.common import state_programs
from jaxssm.models.common.inputs import Future, Inputs
from jaxssm.models.common.result import Result
from jaxssm.models.common.specification import Problem
from jaxssm.models.numpyro_model.sites import Survey, staged
from jaxssm.native import random
from jaxssm.programs.cache import run
from jaxssm.programs.staged import Staged


def _of_key_and_draw(function: Staged, key: Array, draw: Params) -> Params:
    return function(key, draw)


def _of_draw(function: Any, key: Array, draw: Params) -> Params:
    return function(draw)


class NumPyroResult(Result):
    @property
    def _sites(self) -> Survey:
        with self._computing():
            return self.model._survey(self._inputs, self._fit.traces)

    @property
    def _path_names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*super()._path_names, *self._sites.path_axes]))

    def _parameter_draws(self) -> Params:
        draws, sites = self._draws(), self._sites
        return {
            name: np.moveaxis(draws[name], 2, 2 + sites.path_axes[name])
            if name in sites.path_axes
            else draws[name]
            for name in sites.start
        }

    def _paths(self, name: str, prob: float, filtered: bool) -> pd.DataFrame:
        sites = self._sites
        if filtered and (sites.growing or name in sites.path_axes):
            path = (*sites.growing, name)[0]
            raise TypeError(
                f"The path of {path!r} is drawn given all the data, so nothing here is filtered."
            )
        return super()._paths(name, prob, filtered)

    def _extended(self, future: Future) -> Inputs:
        frame = self.data.reset_index(drop=True).reindex(range(len(self.data) + future.steps))
        return self._inputs._replace(frame=frame, known=future.known)

    def _with_future_sites(self, future: Future, seed: int) -> Future:
        sites = self._sites
        if not sites.growing:
            return future
        if stuck := [name for name in sites.growing if name not in sites.plate_axes]:
            raise ValueError(
                f"The site {stuck[0]!r} grows with the data, but how it goes on is not declared. "
                'Draw its independent steps in numpyro.plate("time", len(y)).'
            )
        continued = functools.partial(
            self.model._call(self._extended(future)).continued, sites.plate_axes
        )
        with self._computing():
            function = staged(continued, random.key(0), sites.start)
        return future._replace(
            draws=self._map(_of_key_and_draw, (function,), self._parameter_draws(), seed + 2)
        )

    def _problem(
        self, kept: int | None = 0, future: Future | None = None, spare: int = 0
    ) -> Problem:
        if not self._sites.growing:
            return super()._problem(kept, future, spare)
        with self._computing():
            problem = self._specification.problem()
            if future is None:
                return problem
            draw, past = jax.tree.map(lambda x: x[0, 0], (future.draws, self._parameter_draws()))
            shapes = {name: value.shape for name, value in draw.items()}
            longer = self.model._specification(
                self._extended(future), shapes, self._fit.traces
            ).problem()
            values = [
                run(state_programs.log_likelihood, *pair)
                for pair in ((problem, past), (longer, draw))
            ]
        self._check_past_is_unchanged(*values)
        return longer

    def _forecast_draws(self, future: Future, seed: int, count: int | None = None) -> np.ndarray:
        return super()._forecast_draws(self._with_future_sites(future, seed), seed)

    def _log_scores(self, future: Future, actual: np.ndarray) -> np.ndarray | None:
        return super()._log_scores(self._with_future_sites(future, 0), actual)

    def _given(self, inputs: Inputs) -> Self:
        if growing := self._sites.growing:
            raise TypeError(
                f"The path of {growing[0]!r} cannot be carried to other data. Fit it again."
            )
        return super()._given(inputs)

    def _draws_for(self, inputs: Inputs) -> Params:
        with self._computing():
            record = self.model._record(inputs, self._fit.traces)
        return self._map(_of_draw, (record,), self._parameter_draws())

    def _evidence(self, key: Array, num_samples: int | None) -> MarginalLikelihood:
        args, keywords = self.model._call(self._inputs).arguments()
        function, draws = self.model.function, self._parameter_draws()
        return evidence.marginal_likelihood(
            key, function, draws, *args, num_samples=num_samples, **keywords
        )
