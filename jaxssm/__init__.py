"""Exact, fast, differentiable state space models for JAX, NumPyro and optax.

The public interface is the names in `__all__`, here and in the modules named there.

To read the code, start with `spec`, which defines the models, and then `inference`, which has the
public functions of a model and its data. `models` has the ready-made models. Each folder's
`__init__.py` lists its files, and docs/architecture.md says which folder may import which.
"""

# The files beside this one:
# - `components.py`, `regions.py`, `blocks.py`: parts of models, regions of states, Gibbs blocks.
# - `distributions.py`: `StateSpace`, a model as a NumPyro distribution.
# - `diagnostics.py`, `plots.py`: measures of how a chain mixes, and the results' plots.
# - `config.py`, `demo.py`: `show_config`, and `python -m jaxssm.demo`.
# - `aliases.py`, `unstable.py`: shared types, and the unstable interfaces of JAX and NumPyro.

from jaxssm import blocks, components, datasets, diagnostics, linalg, models, regions, testing
from jaxssm.config import show_config
from jaxssm.distributions import StateSpace
from jaxssm.fit.batch import BatchResult, fit_mle_batch
from jaxssm.fit.mle import fit_mle
from jaxssm.fit.result import MLEResult
from jaxssm.inference.likelihood import importance_sample, kalman_filter, log_likelihood
from jaxssm.inference.prediction import forecast, sample_forecast, simulate
from jaxssm.inference.states import sample_states, smooth, smooth_disturbances, state_posterior
from jaxssm.kalman.disturbances import DisturbanceResult
from jaxssm.kalman.forecast import Forecast
from jaxssm.kalman.moments import FilterResult
from jaxssm.kalman.smoother import SmoothResult
from jaxssm.mcmc.batch import nuts_batch
from jaxssm.mcmc.evidence import MarginalLikelihood, marginal_likelihood
from jaxssm.mcmc.export import to_arviz
from jaxssm.mcmc.kernel import CollapsedGibbs
from jaxssm.mcmc.reweighting import bayes_factor, importance_correction
from jaxssm.mcmc.state_chain import StateDraws, sample_states_mcmc
from jaxssm.native.backend import use_backend
from jaxssm.precision.posterior import StatePosterior
from jaxssm.spec.aggregation import aggregate
from jaxssm.spec.initial import Initial
from jaxssm.spec.linear_gaussian import LinearGaussian
from jaxssm.spec.non_gaussian import NonGaussian
from jaxssm.spec.regions import Box
from jaxssm.spec.restricted import Restricted

__version__ = "0.1.0"

__all__ = [
    "BatchResult",
    "Box",
    "CollapsedGibbs",
    "DisturbanceResult",
    "FilterResult",
    "Forecast",
    "Initial",
    "LinearGaussian",
    "MLEResult",
    "MarginalLikelihood",
    "NonGaussian",
    "Restricted",
    "SmoothResult",
    "StateDraws",
    "StatePosterior",
    "StateSpace",
    "aggregate",
    "bayes_factor",
    "blocks",
    "components",
    "datasets",
    "diagnostics",
    "fit_mle",
    "fit_mle_batch",
    "forecast",
    "importance_correction",
    "importance_sample",
    "kalman_filter",
    "linalg",
    "log_likelihood",
    "marginal_likelihood",
    "models",
    "nuts_batch",
    "regions",
    "sample_forecast",
    "sample_states",
    "sample_states_mcmc",
    "show_config",
    "simulate",
    "smooth",
    "smooth_disturbances",
    "state_posterior",
    "testing",
    "to_arviz",
    "use_backend",
]
