"""The VAR with time-varying parameters, in the forms of three of the papers."""

from collections.abc import Hashable, Mapping
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from jaxssm.inference.checks import as_count, as_positive
from jaxssm.mcmc.chains import Sampler
from jaxssm.mcmc.state_moves import RESTRICTED
from jaxssm.models.common import var
from jaxssm.models.common.fit import Axes, Setup
from jaxssm.models.common.inputs import Inputs
from jaxssm.models.common.model import choice
from jaxssm.models.common.parameter import Parameter
from jaxssm.models.common.priors import Priors, checked_priors
from jaxssm.models.common.result import Result
from jaxssm.models.tvp_var import chain
from jaxssm.models.tvp_var.priors import DRIFTS, TRAINED, check_proper, priors_of, site_names
from jaxssm.models.tvp_var.result import TVPResult
from jaxssm.models.tvp_var.sampler import as_start

_DRIFT = ("drift_scale", "drift_degrees")
_SCHEMES = ("mh", "accept_reject", "collapsed")


class TVPVAR(var.VAR):
    """A VAR whose coefficients follow random walks.

        y[t] = B[t] (1, y[t−1], …, y[t−lags]) + e[t],      e[t] ~ N(0, obs_cov)

    The result's path is "coefficients". With stochastic volatility it also has "volatility", each
    error's standard deviation, "correlations", and "log_volatility", the log-variance of each
    error given those of the series before it.

    Args:
        lags: of the VAR.
        volatility: "constant", or "stochastic" for log-volatilities and contemporaneous
            coefficients that are random walks too.
        coefficients: "drifting", or "constant" to hold them and the contemporaneous ones fixed.
        lower_bound: {column: bound} truncates one series' density below. That series comes first
            in the factoring of `obs_cov` and among the shocks. It needs stochastic volatility.
        restriction: "stable" keeps the VAR stable in every period.
        sampler: "auto" is exact and mixes best: it moves each walk's noise with the walk integrated
            out. "gibbs" draws it given the walk, as the papers do. Stochastic volatility without a
            restriction also has the schemes of Chan and Strachan: "mh", "accept_reject" and
            "collapsed". A restriction has the methods of Koop and Potter that
            `jaxssm.blocks.States` lists, of which "single_move" also runs without one.
        prior: "shrinkage" scales with the data, learns how much they drift, and lets each
            coefficient be all but constant. "chan-jeliazkov" fixes the amount of drift, at a size
            that suits only some series in percent. "primiceri" and Koop and Potter's looser
            "alternative" have a full `state_cov`, and use up the first `training` rows. The default
            is "primiceri" with a restriction. It is "shrinkage" with constant coefficients, or with
            stochastic volatility and no `priors`, bound or `sampler`; and else "chan-jeliazkov".
        training: the rows on which least squares sets those two priors.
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
    lower_bound: Mapping[Any, float] | None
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
        lower_bound: Mapping[Any, float] | None = None,
        restriction: str | None = None,
        sampler: str = "auto",
        prior: str | None = None,
        training: int = 40,
        drift_scale: float | None = None,
        drift_degrees: float | None = None,
        priors: Priors | None = None,
    ) -> None:
        self.lags, self.training = as_count("lags", lags), as_count("training", training)
        self.volatility = choice("volatility", volatility, ("constant", "stochastic"))
        self.restriction = choice("restriction", restriction, (None, "stable"))
        self.coefficients = choice("coefficients", coefficients, ("drifting", "constant"))
        self.sampler = choice("sampler", sampler, (*RESTRICTED, *_SCHEMES, "gibbs"))
        fixed, plain = coefficients == "constant", not (priors or lower_bound) and sampler == "auto"
        learns = (fixed and sampler == "auto") or (plain and volatility == "stochastic")
        usual = "primiceri" if restriction else "shrinkage" if learns else "chan-jeliazkov"
        self.prior = prior = choice(
            "prior", prior or usual, ("shrinkage", "chan-jeliazkov", *TRAINED)
        )
        if lower_bound is not None and (
            not isinstance(lower_bound, Mapping) or len(lower_bound) != 1
        ):
            raise ValueError(
                f'lower_bound must name one column, as {{"rate": 0.0}}, not {lower_bound!r}.'
            )
        self.lower_bound = lower_bound and {name: float(low) for name, low in lower_bound.items()}
        self.drift_scale, self.drift_degrees = drift_scale, drift_degrees
        drift = {k: getattr(self, k) for k in _DRIFT if getattr(self, k) is not None}
        stochastic, trained = volatility == "stochastic", prior in TRAINED
        limited = bool(lower_bound or restriction)
        clashes = {
            "lower_bound and restriction": lower_bound and restriction,
            'lower_bound and volatility="constant"': lower_bound and not stochastic,
            f"lower_bound and prior={prior!r}": lower_bound and trained,
            f"sampler={sampler!r} and restriction={restriction!r}": sampler
            in (_SCHEMES if restriction else RESTRICTED[1:])
            and (sampler != "single_move" or lower_bound),
            f'sampler={sampler!r} and volatility="constant"': sampler in _SCHEMES
            and not stochastic,
            f"sampler={sampler!r} and prior={prior!r}": sampler in _SCHEMES and trained,
            f"sampler={sampler!r} and prior='shrinkage'": prior == "shrinkage"
            and sampler != "auto",
            "prior='shrinkage' and a bound or a restriction": prior == "shrinkage" and limited,
            "coefficients='constant' and a bound, a restriction or a paper's scheme": fixed
            and (limited or sampler in _SCHEMES),
        } | {f"{name} and prior={prior!r}": not trained for name in drift}
        if found := [options for options, clash in clashes.items() if clash]:
            raise ValueError(f"The options {found[0]} cannot be combined.")
        for name, value in drift.items():
            as_positive(name, value)
        names = [k for k in site_names(stochastic, trained) if not (fixed and k.startswith(DRIFTS))]
        self.priors = checked_priors(priors, names)
        for name, own in self.priors.items():
            if name.endswith("_var") and np.any(own.support(-np.ones(own.shape()))):
                raise ValueError(f"{name} is a variance, but its prior allows negative values.")
        if (start := self.priors.get("initial_volatility")) and (
            lower_bound or sampler in _SCHEMES
        ):
            cov = (
                np.asarray(as_start(start).cov)
                if start.event_dim or start.batch_shape
                else np.eye(1)
            )
            if np.count_nonzero(cov - np.diag(np.diag(cov))):
                raise ValueError(
                    "With a bound or a paper's sampler each volatility moves alone, so those of "
                    "initial_volatility must be independent."
                )

    @property
    def exempt_laws(self) -> dict[str, str]:  # type: ignore[override]
        """The laws of `check_model` that cannot hold for it, with the reasons."""
        laws = dict.fromkeys(["update", "no_look_ahead"], "Its paths are drawn given all the data.")
        if self.volatility == "stochastic":
            laws["column_order"] = "The errors' covariance is factored in the order of the columns."
        if self.prior == "chan-jeliazkov" or self.lower_bound or self.priors:
            laws["units"] = "Its priors or its bound are in the units of the data."
        return laws

    def parameters(self, data: pd.DataFrame) -> dict[str, Parameter]:
        """The priors of the walks' starts and noises.

        Args:
            data: with a row for each period.

        Returns:
            The parameters, by name.
        """
        return {name: Parameter(prior) for name, prior in priors_of(self, data).items()}

    def build(self, params: dict[str, Any], regressors: dict[Hashable, Any]) -> NoReturn:
        """It has no one model: its sampler moves three in turn, each given the others' paths.

        Args:
            params: not used.
            regressors: not used.

        Returns:
            Never: it raises a TypeError.
        """
        raise TypeError("A TVPVAR is not one state space model, but up to three. Use fit.")

    @property
    def _presample(self) -> int:  # type: ignore[override]
        return self.lags + (self.training if self.prior in TRAINED else 0)

    def _settings(self) -> dict[str, Any]:
        settings = super()._settings()
        return {k: v for k, v in settings.items() if k != "training" or self.prior in TRAINED}

    @property
    def _outlier_remedy(self) -> str | None:
        remedy = 'Give the model volatility="stochastic", so that they count for less'
        return remedy if self.volatility == "constant" else None

    def _usual_warmup(self, setup: Setup) -> int:
        return 1000

    @property
    def _usual_thin(self) -> int:  # type: ignore[override]
        if (
            self.volatility == "constant"
            or self.sampler != "auto"
            or self.lower_bound
            or self.restriction
        ):
            return 1
        return 3 if self.prior == "shrinkage" and self.coefficients == "drifting" else 2

    def _checked(self, inputs: Inputs) -> Inputs:
        inputs = super()._checked(inputs)
        frame = inputs.frame
        for name, low in (self.lower_bound or {}).items():
            if name not in frame.columns:
                raise ValueError(f"lower_bound names {name!r}, but the columns are {list(frame)}.")
            if not (frame[name] >= low).all():
                where = frame[name].idxmin()
                raise ValueError(
                    f"Column {name!r} is {frame[name].min()} at {where}, below its bound {low}."
                )
        return inputs

    def _sampler(self, setup: Setup) -> Sampler:
        frame = setup.inputs.frame
        if self.restriction:
            check_proper(priors_of(self, frame))
        return chain.sampler(self, frame, self._presample)

    def _stable_twin(self, frame: pd.DataFrame) -> "TVPVAR | None":
        """The same model and priors under the restriction, if it can have one."""
        if self.prior == "shrinkage" or self.lower_bound:
            return None
        settings: Any = self._settings() | {"restriction": "stable", "sampler": "auto"}
        if self.prior in TRAINED and "state_cov" not in self.priors:
            settings["drift_degrees"] = priors_of(self, frame)["state_cov"].arguments[0]
        return TVPVAR(**settings, priors=self.priors)

    def _advice(self, frame: pd.DataFrame, draws: dict[str, np.ndarray]) -> str | None:
        """If a period's drift moves a series several times more than its error does."""
        if self.coefficients == "constant":
            return None
        x = var.lagged(frame.to_numpy(), self.lags)[1][self._presample - self.lags :]
        shape, cov = (frame.shape[1], x.shape[1]), draws.get("state_cov")
        cov = np.diag(draws["state_var"].mean((0, 1))) if cov is None else cov.mean((0, 1))
        drift = np.einsum("tj,ijik,tk->ti", x, cov.reshape(2 * shape), x)
        errors = np.diagonal(draws["obs_cov"], axis1=-2, axis2=-1).mean((0, 1))
        shares = np.median(drift / (drift + errors), axis=0)
        if shares.max() < 0.75:
            return None
        remedy = (
            "Difference it, or add lags" if self.prior == "shrinkage" else 'Use prior="shrinkage"'
        )
        return (
            f"The drift of the coefficients has absorbed the errors of "
            f"{frame.columns[shares.argmax()]!r}: "
            f"it makes {shares.max():.0%} of a period's surprise, so the errors' size and the "
            f"impulse "
            f"responses mean little. {remedy}, or give the drift a smaller prior."
        )

    def _axes(self, setup: Setup) -> Axes:
        frame = setup.inputs.frame
        regressors = self._regressor_names(frame)
        ordered = frame.columns[list(chain.Layout.of(self, frame.columns).order)]
        dims = {
            "obs_cov": [*["time"] * (self.volatility == "stochastic"), "series", "series_2"],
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
        states = [f"{name}: {regressor}" for name in frame.columns for regressor in regressors]
        pairs = [
            f"{ordered[i]}: {ordered[j]}"
            for i, j in zip(*np.tril_indices(len(ordered), -1), strict=True)
        ]
        coords = {"state": states, "state_2": states, "pair": pairs, "pair_2": pairs}
        return Axes(dims, coords | {"regressor": regressors})

    def _result_type(self, is_estimate: bool) -> type[Result]:
        return TVPResult
