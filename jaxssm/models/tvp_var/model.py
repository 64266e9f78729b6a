"""`TVPVAR`: the VAR with time-varying parameters.

Its options give the models of Chan and Jeliazkov, of Chan and Strachan, and of Koop and Potter.
"""

from collections.abc import Hashable, Mapping
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from jax import Array

from jaxssm.inference.checks import as_count, as_positive
from jaxssm.mcmc.chains import HostDraws, Sampler, Schedule
from jaxssm.models.common import outlier_treatment, var
from jaxssm.models.common.fit import Axes, Setup
from jaxssm.models.common.inputs import Inputs
from jaxssm.models.common.model import check_choice
from jaxssm.models.common.parameter import Parameter
from jaxssm.models.common.priors import Priors, validate_priors
from jaxssm.models.common.result import Result
from jaxssm.models.tvp_var import chain, constant, options, simulation
from jaxssm.models.tvp_var.priors import (
    DRIFT_PREFIXES,
    TRAINED_PRIORS,
    check_proper,
    choose_priors,
    settable_sites,
)
from jaxssm.models.tvp_var.result import TVPResult
from jaxssm.var.gap_plan import interpolate_gaps
from jaxssm.var.regression import build_lag_regression


class TVPVAR(var.VARBase):
    """A VAR whose coefficients follow random walks.

        y[t] = B[t] (1, y[t−1], …, y[t−lags]) + e[t],      e[t] ~ N(0, obs_cov)

    The result's path is "coefficients". With stochastic volatility it also has "volatility", each
    error's standard deviation, "correlations", and "log_volatility", the log-variance of each
    error given those of the series before it. The path "data" has the data with their gaps filled.

    Unless there is a `lower_bound`, the data may have gaps and a ragged end, forecasts take
    `given`, and `update` keeps each draw's variances and moves its paths by a few sweeps.

    Args:
        lags: the number of lags in the VAR.
        volatility: "constant", or "stochastic" for log-volatilities and contemporaneous
            coefficients that are random walks too.
        coefficients: "drifting", or "constant" to hold them and the contemporaneous ones fixed.
        lower_bound: {column: bound} truncates one series' density below. That series comes first
            in the factoring of `obs_cov` and among the shocks. It needs stochastic volatility.
        restriction: "stable" keeps the VAR stable in every period.
        sampler: "auto" is exact and mixes best: it moves each walk's noise with the walk integrated
            out, and in a large model one equation at a time if the priors are independent.
            "gibbs" draws it given the walk, as the papers do. Stochastic volatility without a
            restriction also has the schemes of Chan and Strachan: "mh", "accept_reject" and
            "collapsed". A restriction has the methods of Koop and Potter that
            `jaxssm.blocks.States` lists, of which "single_move" also runs without one.
        prior: "shrinkage" scales with the data, learns how much they drift, and lets each
            coefficient be all but constant. "chan-jeliazkov" fixes the amount of drift, at a size
            that suits only some series in percent. "primiceri" and Koop and Potter's looser
            "alternative" have a full `state_cov`, and use up the first `training` rows. The default
            is "primiceri" with a restriction. Under the default `sampler` it is "shrinkage" with
            constant coefficients, or with stochastic volatility and no `priors` or bound.
            Otherwise it is "chan-jeliazkov".
        training: the number of rows on which least squares sets the priors "primiceri" and
            "alternative".
        drift_scale: the prior scale of `state_cov`, as a multiple of the coefficients' variance in
            the training sample: by default 0.004 for "primiceri" (Koop and Potter print 0.0001)
            and 0.01 for "alternative".
        drift_degrees: that prior's degrees of freedom: by default 40 and 4. With fewer than there
            are coefficients it is improper, and under a restriction so is the posterior. There
            the default rises to their number plus one.
        priors: NumPyro distributions in place of the defaults, for "initial" (B[0], by rows),
            "state_var" or "state_cov", "obs_cov", "initial_volatility", "volatility_var" or
            "volatility_cov", "initial_contemporaneous" and "contemporaneous_var".
    """

    volatility: str
    coefficients: str
    lower_bound: Mapping[Hashable, float] | None
    restriction: str | None
    sampler: str
    prior: str
    training: int
    drift_scale: float | None
    drift_degrees: float | None

    def __init__(
        self,
        lags: int = 1,
        *,
        volatility: str = "constant",
        coefficients: str = "drifting",
        lower_bound: Mapping[Hashable, float] | None = None,
        restriction: str | None = None,
        sampler: str = "auto",
        prior: str | None = None,
        training: int = 40,
        drift_scale: float | None = None,
        drift_degrees: float | None = None,
        priors: Priors | None = None,
    ) -> None:
        self.lags = as_count("lags", lags)
        self.training = as_count("training", training)
        self.volatility = check_choice("volatility", volatility, ("constant", "stochastic"))
        self.restriction = check_choice("restriction", restriction, (None, "stable"))
        self.coefficients = check_choice("coefficients", coefficients, ("drifting", "constant"))
        self.sampler = check_choice("sampler", sampler, options.SAMPLERS)
        default_prior = options.choose_default_prior(self, bool(priors or lower_bound))
        prior_choices = ("shrinkage", "chan-jeliazkov", *TRAINED_PRIORS)
        self.prior = check_choice("prior", prior or default_prior, prior_choices)
        if lower_bound is None:
            self.lower_bound = None
        elif isinstance(lower_bound, Mapping) and len(lower_bound) == 1:
            self.lower_bound = {column: float(bound) for column, bound in lower_bound.items()}
        else:
            raise ValueError(
                f'lower_bound must name one column, as {{"rate": 0.0}}, not {lower_bound!r}.'
            )
        self.drift_scale = drift_scale
        self.drift_degrees = drift_degrees
        options.check_combination(self)
        for name, number in options.collect_drift_options(self).items():
            as_positive(name, number)
        site_names = settable_sites(volatility == "stochastic", self.prior in TRAINED_PRIORS)
        if coefficients == "constant":
            site_names = [name for name in site_names if not name.startswith(DRIFT_PREFIXES)]
        self.priors = validate_priors(priors, site_names)
        options.check_user_priors(self)

    @property
    def exempt_laws(self) -> dict[str, str]:  # type: ignore[override]
        """The laws of `check_model` that cannot hold for it, with the reasons."""
        laws = {"no_look_ahead": "Its paths are drawn given all the data."}
        if self.volatility == "stochastic":
            laws["column_order"] = "The errors' covariance is factored in the order of the columns."
        if self.prior == "chan-jeliazkov" or self.lower_bound or self.priors:
            laws["units"] = "Its priors or its bound are in the units of the data."
        return laws

    def parameters(self, data: pd.DataFrame) -> dict[str, Parameter]:
        """Gives the priors of the random walks' first values, and of the variances of their steps.

        Args:
            data: with a row for each period.

        Returns:
            The parameters, by name.
        """
        return {name: Parameter(prior) for name, prior in choose_priors(self, data).items()}

    def build(self, params: dict[str, Array], regressors: dict[Hashable, Array]) -> NoReturn:
        """Raises, because a `TVPVAR` is not one state space model. Its sampler moves up to three in
        turn, each given the paths of the others.

        Args:
            params: not used.
            regressors: not used.

        Returns:
            Never: it raises a TypeError.
        """
        raise TypeError("A TVPVAR is not one state space model, but up to three. Use fit.")

    @property
    def _presample(self) -> int:  # type: ignore[override]
        return self.lags + (self.training if self.prior in TRAINED_PRIORS else 0)

    def _settings(self) -> dict[str, Any]:
        settings = super()._settings()
        if self.prior not in TRAINED_PRIORS:
            del settings["training"]
        return settings

    @property
    def _outlier_remedy(self) -> str | None:
        if self.volatility == "stochastic":
            return None
        return f'{outlier_treatment.SET_ASIDE_ADVICE}, or give the model volatility="stochastic"'

    @property
    def _takes_gaps(self) -> bool:
        return not self.lower_bound

    def _numbers_per_draw(self, setup: Setup) -> int:
        periods, n = setup.inputs.frame.shape
        num_coefficients = n * (1 + n * self.lags)
        drifting_numbers = num_coefficients if self.coefficients == "drifting" else 0
        if self.volatility == "stochastic":
            drifting_numbers += n + n**2
            drifting_numbers += n * (n - 1) // 2 if self.coefficients == "drifting" else 0
        return num_coefficients + (periods - self._presample) * drifting_numbers

    def _default_warmup(self, setup: Setup) -> int:
        return 1000

    @property
    def _default_thin(self) -> int:  # type: ignore[override]
        is_constrained = self.lower_bound or self.restriction
        if self.volatility == "constant" or self.sampler != "auto" or is_constrained:
            return 1
        return 3 if self.prior == "shrinkage" and self.coefficients == "drifting" else 2

    def _validate_inputs(self, inputs: Inputs) -> Inputs:
        inputs = super()._validate_inputs(inputs)
        frame = inputs.frame
        for column, bound in (self.lower_bound or {}).items():
            if column not in frame.columns:
                raise ValueError(
                    f"lower_bound names {column!r}, but the columns are {list(frame)}."
                )
            series = frame[column]
            if not (series >= bound).all():
                raise ValueError(
                    f"Column {column!r} is {series.min()} at {series.idxmin()}, below its bound "
                    f"{bound}. Lower the bound, or correct the data."
                )
        return inputs

    def _build_sampler(self, setup: Setup) -> Sampler:
        frame = setup.inputs.frame
        if self.restriction:
            check_proper(choose_priors(self, frame))
        if constant.shares_var_sampler(self, frame):
            return constant.build_sampler(self, frame)
        return chain.build_sampler(self, frame, self._presample)

    def _draw_posterior(self, setup: Setup, schedule: Schedule, seed: int) -> HostDraws:
        draws, statistics = super()._draw_posterior(setup, schedule, seed)
        if self.coefficients == "constant":
            periods = len(setup.inputs.frame) - self._presample
            draws = constant.repeat_constant_paths(draws, periods)
        return draws, statistics

    def _gap_axes(self, frame: pd.DataFrame) -> Axes:
        """Returns the axis of the gaps that are drawn, which those of a training sample are not."""
        return super()._gap_axes(frame.iloc[self._presample - self.lags :])

    def _with_stability_restriction(self, frame: pd.DataFrame) -> "TVPVAR | None":
        """Returns the model with the same priors under the restriction, if it can have one."""
        if self.prior == "shrinkage" or self.lower_bound:
            return None
        settings = self._settings()
        settings.update(restriction="stable", sampler="auto")
        if self.prior in TRAINED_PRIORS and "state_cov" not in self.priors:
            # The restriction would raise the default degrees of freedom, and so change the prior.
            degrees, _ = choose_priors(self, frame)["state_cov"].arguments
            settings["drift_degrees"] = degrees
        return TVPVAR(**settings, priors=self.priors)

    def _diagnose_posterior(self, frame: pd.DataFrame, draws: dict[str, np.ndarray]) -> str | None:
        """Returns a warning if a period's drift moves a series several times more than its error
        does."""
        if self.coefficients == "constant":
            return None
        periods = slice(self._presample - self.lags, None)
        _, x = build_lag_regression(interpolate_gaps(frame.to_numpy(), self.lags, {}), self.lags)
        drift = {name: draws[name].mean((0, 1)) for name in draws if name.startswith("state_")}
        drift_variances = simulation.drift_variances(drift, x[periods], frame.shape[1])
        error_variances = np.diagonal(draws["obs_cov"], axis1=-2, axis2=-1).mean((0, 1))
        drift_shares = np.median(drift_variances / (drift_variances + error_variances), axis=0)
        if drift_shares.max() < 0.75:
            return None
        column = frame.columns[drift_shares.argmax()]
        remedy = (
            "Difference it, or add lags" if self.prior == "shrinkage" else 'Use prior="shrinkage"'
        )
        return (
            f"The drift of the coefficients has absorbed the errors of {column!r}: it makes "
            f"{drift_shares.max():.0%} of a period's surprise, so the errors' size and the impulse "
            f"responses mean little. {remedy}, or give the drift a smaller prior."
        )

    def _axes(self, setup: Setup) -> Axes:
        frame = setup.inputs.frame
        obs_cov_time = ["time"] if self.volatility == "stochastic" else []
        dims = {
            "obs_cov": [*obs_cov_time, "series", "series_2"],
            "state_var": ["state"],
            "state_cov": ["state", "state_2"],
            "volatility_var": ["series"],
            "volatility_cov": ["series", "series_2"],
            "contemporaneous_var": ["pair"],
            "contemporaneous_cov": ["pair", "pair_2"],
            "coefficients": ["time", "series", "regressor"],
            "log_volatility": ["time", "series"],
            "contemporaneous": ["time", "pair"],
        }
        regressors = self._regressor_names(frame)
        states = [f"{column}: {regressor}" for column in frame.columns for regressor in regressors]
        form = chain.VARForm.from_model(self, frame.columns)
        ordered_columns = frame.columns[list(form.order)]
        pairs = [
            f"{ordered_columns[i]}: {ordered_columns[j]}"
            for i, j in zip(*np.tril_indices(len(ordered_columns), -1), strict=True)
        ]
        coords = {"state": states, "state_2": states, "pair": pairs, "pair_2": pairs}
        return Axes(dims, coords | {"regressor": regressors}) | self._gap_axes(frame)

    def _result_type(self, is_estimate: bool) -> type[Result]:
        return TVPResult
