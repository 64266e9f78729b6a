"""The VAR with time-varying parameters, in the forms of three of the papers."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.scipy.linalg import block_diag

from jaxssm.inference.checks import as_count
from jaxssm.labelled.storage import Groups
from jaxssm.linalg.small import matmul
from jaxssm.mcmc.chains import Chain
from jaxssm.mcmc.state_moves import RESTRICTED
from jaxssm.models import tvp_priors, var
from jaxssm.models.base import Priors, checked_priors, choice, shaped
from jaxssm.models.result import Result
from jaxssm.models.tvp_result import TVPResult
from jaxssm.models.tvp_sampler import Sampler, error_root
from jaxssm.spec.regions import Stable

_DRIFT = ("drift_scale", "drift_degrees")
_SCHEMES = ("mh", "accept_reject", "collapsed")
# The degrees of freedom of the prior of Q, and its scale as a multiple of the training variance.
_TRAINED = {"primiceri": (40.0, 0.004), "alternative": (4.0, 0.01)}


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
        lower_bound: {column: bound} truncates one series' density below. That series comes first
            in the factoring of `obs_cov` and among the shocks. It needs stochastic volatility.
        restriction: "stable" keeps the VAR stable in every period.
        sampler: "auto" is exact and mixes best. Stochastic volatility without a restriction also
            has the schemes of Chan and Strachan: "mh", "accept_reject" and "collapsed". A
            restriction has the methods of Koop and Potter that `jaxssm.blocks.States` lists.
        prior: "chan-jeliazkov" has independent drifts, and suits series in percent. "primiceri"
            and Koop and Potter's looser "alternative" have a full `state_cov`, and use up the
            first `training` rows. The default is "primiceri" if there is a restriction.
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

    def __init__(
        self,
        lags: int = 1,
        *,
        volatility: str = "constant",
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
        prior = prior or ("primiceri" if restriction else "chan-jeliazkov")
        self.prior = choice("prior", prior, ("chan-jeliazkov", *_TRAINED))
        self.sampler = choice("sampler", sampler, (*RESTRICTED, *_SCHEMES))
        if lower_bound is not None and (
            not isinstance(lower_bound, Mapping) or len(lower_bound) != 1
        ):
            raise ValueError(
                f'lower_bound must name one column, as {{"rate": 0.0}}, not {lower_bound!r}.'
            )
        self.lower_bound = lower_bound and {name: float(low) for name, low in lower_bound.items()}
        self.drift_scale, self.drift_degrees = drift_scale, drift_degrees
        drift = {k: getattr(self, k) for k in _DRIFT if getattr(self, k) is not None}
        stochastic, trained = volatility == "stochastic", prior in _TRAINED
        clashes = {
            "lower_bound and restriction": lower_bound and restriction,
            'lower_bound and volatility="constant"': lower_bound and not stochastic,
            f"lower_bound and prior={prior!r}": lower_bound and trained,
            f"sampler={sampler!r} and restriction={restriction!r}": sampler
            in (_SCHEMES if restriction else RESTRICTED[1:]),
            f'sampler={sampler!r} and volatility="constant"': sampler in _SCHEMES
            and not stochastic,
            f"sampler={sampler!r} and prior={prior!r}": sampler in _SCHEMES and trained,
        } | {f"{name} and prior={prior!r}": not trained for name in drift}
        if found := [options for options, clash in clashes.items() if clash]:
            raise ValueError(f"The options {found[0]} cannot be combined.")
        for name, value in drift.items():
            if not value > 0:
                raise ValueError(f"{name} must be positive, not {value!r}.")
        self.priors = checked_priors(priors, tvp_priors.site_names(stochastic, trained))
        self._presample = self.lags + self.training * trained
        self._path_names = (
            "coefficients",
            *("volatility", "correlations", "log_volatility") * stochastic,
        )

    def _settings(self) -> dict[str, Any]:
        names = [
            "lags",
            "volatility",
            "lower_bound",
            "restriction",
            "sampler",
            "prior",
            *_DRIFT,
        ]
        return {
            name: getattr(self, name) for name in names + ["training"] * (self.prior in _TRAINED)
        }

    def _frame(self, data: Any) -> pd.DataFrame:
        frame = super()._frame(data)
        for name, low in (self.lower_bound or {}).items():
            if name not in frame.columns:
                raise ValueError(f"lower_bound names {name!r}, but the columns are {list(frame)}.")
            if not (frame[name] >= low).all():
                where = frame[name].idxmin()
                raise ValueError(
                    f"Column {name!r} is {frame[name].min()} at {where}, below its bound {low}."
                )
        return frame

    def _order(self, frame: pd.DataFrame) -> np.ndarray:
        return np.argsort(
            [name not in (self.lower_bound or {}) for name in frame.columns], stable=True
        )

    def _bound(self) -> float | None:
        return next(iter((self.lower_bound or {}).values()), None)

    def _priors(self, frame: pd.DataFrame) -> dict[str, Any]:
        """Priors of the volatilities are in the order of the triangle."""
        y, x = var.lagged(frame.to_numpy(), self.lags)
        if self.prior in _TRAINED:
            (degrees, scale), size = _TRAINED[self.prior], y.shape[1] * x.shape[1]
            degrees = self.drift_degrees or (
                max(degrees, size + 1.0) if self.restriction else degrees
            )
            defaults = tvp_priors.trained_priors(
                y[: self.training], x[: self.training], degrees, self.drift_scale or scale
            )
        else:
            defaults = tvp_priors.plain_priors(y.shape[1], y.shape[1] * x.shape[1])
        return {k: shaped(k, self.priors.get(k, v), v.shape()) for k, v in defaults.items()}

    def _sampler(self, frame: pd.DataFrame, num_warmup: int) -> tuple[Sampler, np.ndarray]:
        y, x = (
            part[self._presample - self.lags :] for part in var.lagged(frame.to_numpy(), self.lags)
        )
        region = Stable(y.shape[1], self.lags) if self.restriction else None
        options = self.volatility == "stochastic", self._bound(), region, self.sampler, num_warmup
        return Sampler(x, self._order(frame), self._priors(frame), *options), y

    def _start(self, key: Array, sampler: Sampler, y: np.ndarray) -> dict[str, Any]:
        """From the constant VAR, and each noise at the mode of its prior."""
        fitted, periods = var.least_squares(y, sampler.x), len(y)
        cov = (fitted.cov + 1e-8 * np.diag(y.var(axis=0)))[np.ix_(sampler.order, sampler.order)]
        root = np.linalg.cholesky(cov)
        paths = {
            "coefficients": fitted.coefficients.ravel(),
            "contemporaneous": np.linalg.inv(root / np.diag(root))[np.tril_indices(len(cov), -1)],
            "volatility": 2 * np.log(np.diag(root)),
        }
        values = {
            name: var.prior_mode(name, prior)
            for name, prior in sampler.priors.items()
            if not name.startswith("initial")
        }
        values["obs_cov"] = jnp.asarray(np.diag(np.diag(cov)))
        return sampler.start(
            key, jnp.asarray(y), {k: jnp.tile(v, (periods, 1)) for k, v in paths.items()}, values
        )

    def _chain(self, frame: pd.DataFrame, num_warmup: int) -> Chain:
        if self.restriction:
            tvp_priors.check_proper(self._priors(frame))

        def start(key: Array) -> tuple:
            first, second = jax.random.split(key)
            return first, self._start(second, *self._sampler(frame, num_warmup))

        def step(state: tuple) -> tuple:
            (first, second), (sampler, y) = (
                jax.random.split(state[0]),
                self._sampler(frame, num_warmup),
            )
            return first, sampler.step(second, jnp.asarray(y), state[1])

        return Chain(start, step, lambda state: self._record(self._sampler(frame, 0)[0], state[1]))

    def _record(self, sampler: Sampler, state: dict[str, Any]) -> tuple[dict, dict]:
        paths, back = sampler.paths(state), np.argsort(sampler.order)
        draw = {name: value for part in state.values() for name, value in part.values.items()}
        draw["coefficients"] = paths["coefficients"].reshape(len(sampler.x), len(back), -1)
        if rows := [
            draw.pop(name)
            for name in sampler.priors
            if name.startswith("contemporaneous_cov") and name in draw
        ]:
            draw["contemporaneous_cov"] = block_diag(*rows)
        if sampler.stochastic:
            root = error_root(paths["volatility"], paths["contemporaneous"])[:, back]
            draw |= {
                "obs_cov": matmul(root, root.mT),
                "log_volatility": paths["volatility"][:, back],
            }
            draw |= {"contemporaneous": paths["contemporaneous"]} if len(back) > 1 else {}
            draw |= (
                {"volatility_var": draw["volatility_var"][back]} if "volatility_var" in draw else {}
            )
        stats = {"gave_up": jnp.any(jnp.hstack([part.gave_up for part in state.values()]))}
        for name, part in state.items():
            for label, chance in part.acceptance.items():
                stats[f"acceptance_{name if label == 'states' else label}"] = (
                    chance[back] if chance.ndim else chance
                )
        return draw, stats

    def _axes(self, frame: pd.DataFrame) -> tuple[dict[str, list[str]], dict[str, Any]]:
        regressors, ordered = self._regressor_names(frame), frame.columns[self._order(frame)]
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
        return dims, {
            "regressor": regressors,
            "state": states,
            "state_2": states,
            "pair": pairs,
            "pair_2": pairs,
        }

    def _plot_columns(self, result: Result, name: str) -> int | None:
        return 1 + self.lags * result.data.shape[1] if name == "coefficients" else None

    def _result_type(self, groups: Groups) -> type[Result]:
        return TVPResult
