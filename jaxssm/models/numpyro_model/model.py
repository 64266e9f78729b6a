"""`from_numpyro`, which makes a `Model` of a NumPyro function, and the model that it returns."""

import contextlib
import weakref
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jax import Array
from numpyro.distributions.constraints import Constraint

from jaxssm.aliases import ArrayInput
from jaxssm.mcmc.context import Block, NumPyroProgram
from jaxssm.models.common.fit import Axes, ModelDescription, Setup
from jaxssm.models.common.inputs import Inputs, fill_regressor_gaps
from jaxssm.models.common.model import Model
from jaxssm.models.common.parameter import Parameter
from jaxssm.models.common.priors import PriorRecipe
from jaxssm.models.common.result import Result
from jaxssm.models.common.sampling import ModelPosterior
from jaxssm.models.common.specification import (
    ModelBuilder,
    Shapes,
    Specification,
    TraceCache,
    TracedSpecification,
)
from jaxssm.models.numpyro_model.call import FunctionCall, stage_and_prune
from jaxssm.models.numpyro_model.result import NumPyroResult
from jaxssm.models.numpyro_model.sites import SiteSurvey, survey_sites
from jaxssm.programs.staged import Staged
from jaxssm.programs.trees import Static
from jaxssm.spec.kinds import AnyModel

# The functions that `from_numpyro` was given, with their blocks. `load` may call no others.
registered_functions: weakref.WeakKeyDictionary[Callable[..., object], tuple[Block | str, ...]] = (
    weakref.WeakKeyDictionary()
)


def get_function_name(function: Callable[..., object]) -> str:
    """Returns the name by which a file knows a function, a `functools.partial` or a callable."""
    function = getattr(function, "func", function)
    return getattr(function, "__qualname__", type(function).__qualname__)


def _flat_prior(
    support: Constraint, shape: tuple[int, ...], validate_args: bool | None = None
) -> dist.Distribution:
    batch_rank = len(shape) - support.event_dim
    return dist.ImproperUniform(
        support, shape[:batch_rank], shape[batch_rank:], validate_args=validate_args
    )


class _DrawRecorder(NamedTuple):
    """Adds the deterministic sites to a draw, and puts the time axis of each path first."""

    compute_deterministic: Staged
    path_axes: dict[str, int]

    def __call__(self, draw: dict[str, Array]) -> dict[str, Array]:
        latent_values = {name: array for name, array in draw.items() if name != "states"}
        draw = draw | self.compute_deterministic(latent_values)
        paths = {name: jnp.moveaxis(draw[name], axis, 0) for name, axis in self.path_axes.items()}
        return draw | paths


class NumPyroModel(Model):
    """A model whose priors and state space model are those of a NumPyro function.

    Attributes:
        function, blocks: as for `from_numpyro`.
    """

    function: Callable[..., object]
    blocks: tuple[Block | str, ...] = ()

    _fit_method_names: ClassVar[Mapping[str, str]] = {"mcmc": "fit", "mle": "fit_mle"}

    def __repr__(self) -> str:
        blocks = f", blocks={list(self.blocks)}" if self.blocks else ""
        return f"from_numpyro({get_function_name(self.function)}{blocks})"

    def _bind_data(self, inputs: Inputs) -> FunctionCall:
        regressors = {key: fill_regressor_gaps(rows) for key, rows in inputs.regressors.items()}
        return FunctionCall(self.function, inputs.frame.to_numpy(), regressors)

    def _survey_sites(self, inputs: Inputs, traces: TraceCache) -> SiteSurvey:
        """Returns the function's sites on these inputs. The answer is kept in `traces`."""
        call = self._bind_data(inputs)
        contents = [rows.tobytes() for rows in (call.y, *call.regressors.values())]
        key = ("survey", jnp.result_type(float), *contents)
        if key not in traces:
            traces[key] = survey_sites(call)
        return traces[key]

    def parameters(
        self, data: pd.DataFrame, regressors: Mapping[Hashable, np.ndarray] | None = None
    ) -> dict[str, Parameter]:
        """Returns the latent sites. Their priors are flat here: the function has the joint one."""
        return self._parameters(Setup(self, Inputs(data, dict(regressors or {}))))

    def _parameters(self, setup: Setup) -> dict[str, Parameter]:
        sites = self._survey_sites(setup.inputs, setup.traces)
        parameters = {}
        for name, start in sites.start.items():
            support = sites.supports[name]
            prior = PriorRecipe(_flat_prior, (support, start.shape), start.shape, support)
            parameters[name] = Parameter(prior, start)
        return parameters

    def build(self, params: dict[str, Array], regressors: dict[Hashable, Array]) -> AnyModel:
        """Raises, because the function makes its model only when it is given the data."""
        raise TypeError("A NumPyro function needs the data to make its model. Call the function.")

    def gibbs_blocks(self, parameters: Mapping[str, Parameter]) -> Sequence[Block | str]:
        """Returns the blocks that `from_numpyro` was given."""
        return self.blocks

    def _specification(self, inputs: Inputs, shapes: Shapes, traces: TraceCache) -> Specification:
        def bind_build(y: np.ndarray) -> ModelBuilder:
            def build(params: dict[str, Array], regressors: Mapping[Hashable, Array]) -> AnyModel:
                return FunctionCall(self.function, y, regressors).build_model(params)

            return build

        return TracedSpecification(bind_build, inputs, shapes, traces, reads_y=True)

    def _axes(self, setup: Setup) -> Axes:
        sites = self._survey_sites(setup.inputs, setup.traces)
        dims = sites.dims | {"states": ["time", "state"]}
        return Axes(dims, {"state": setup.specification.layout.state_names})

    def _build_search_task(self, setup: Setup, init: Mapping[str, ArrayInput]) -> object:
        reason = self._survey_sites(setup.inputs, setup.traces).why_priors_matter
        if reason:
            raise TypeError(f"fit_mle uses priors only as bounds, but {reason}. Use fit.")
        return super()._build_search_task(setup, init)

    def _build_recorder(self, inputs: Inputs, traces: TraceCache) -> _DrawRecorder:
        sites = self._survey_sites(inputs, traces)
        call = self._bind_data(inputs)
        compute_deterministic = stage_and_prune(call.compute_deterministic, sites.start)
        return _DrawRecorder(compute_deterministic, sites.path_axes)

    def _build_posterior(self, setup: Setup, length: int) -> ModelPosterior:
        call = self._bind_data(setup.inputs)
        sites = self._survey_sites(setup.inputs, setup.traces)
        if self.blocks or sites.growing:  # Neither can be used with padded data.
            length = len(call.y)
        posterior = super()._build_posterior(setup, length)
        program = None
        if self.blocks:
            # Blocks read the priors from the function itself, which no other fit is sure to share.
            # So its key is a new object, which equals no other.
            args, keywords = call.arguments()
            program = Static(NumPyroProgram(self.function, args, keywords), object())
        return posterior._replace(
            log_prior=stage_and_prune(call.log_prior, sites.start),
            record=self._build_recorder(setup.inputs, setup.traces),
            program=program,
        )

    def _result_type(self, is_estimate: bool) -> type[Result]:
        return super()._result_type(True) if is_estimate else NumPyroResult

    def _description(self) -> ModelDescription:
        return {"model": get_function_name(self.function), "user": "function", "title": repr(self)}


def from_numpyro(function: Callable[..., object], *, blocks: Sequence[Block | str] = ()) -> Model:
    """Makes a `Model` of a NumPyro function, which then has fits, forecasts, checks and files.

    `fit` runs NUTS from the mode, with the states integrated out. A site with a value for each
    period is a path of the result. If it is latent, put it into `numpyro.plate("time", len(y))`,
    and forecasts draw its future values from its prior.

    Args:
        function: `function(y)` or `function(y, regressors)`, with one `StateSpace` site that has
            `obs=y`. y is a NumPy array, (T,) for one series and (T, n) for several; for a forecast
            it ends in NaN. The regressors are a dict, as for `Model.build`. For a plate of series,
            pass `obs=y.T[..., None]`, and give each its own regressors as a dict of wide frames.
        blocks: Gibbs steps for some sites, as for `CollapsedGibbs`.

    Returns:
        The model. Its `fit_mle` takes the priors as bounds.

    Example:
        >>> import jaxssm, numpyro, numpyro.distributions as dist
        >>> def local_level(y):
        ...     drift = numpyro.sample("drift", dist.HalfNormal(100.0))
        ...     model = jaxssm.components.Level(drift**2).build(obs_var=15099.0)
        ...     numpyro.sample("y", jaxssm.StateSpace(model, len(y)), obs=y)
        >>> model = jaxssm.models.from_numpyro(local_level)
        >>> print(model.fit(jaxssm.datasets.nile(), progress_bar=False).forecast(1).index[0])
        1971
    """
    if not callable(function):
        raise TypeError(f"function must be a NumPyro model function, not {function!r}.")
    blocks = [blocks] if isinstance(blocks, Block | str) else blocks
    if not isinstance(blocks, Sequence) or not all(
        isinstance(block, Block | str) for block in blocks
    ):
        raise TypeError(f"blocks must be a list of site names and jaxssm.blocks, not {blocks!r}.")
    # Some callables allow no weak reference. For those, `load` needs model=.
    with contextlib.suppress(TypeError):
        registered_functions[function] = tuple(blocks)
    return NumPyroModel(function, tuple(blocks))
