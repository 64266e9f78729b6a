"""A NumPyro function as a `Model`."""

import contextlib
import weakref
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jax import Array

from jaxssm.mcmc.context import Block, Program, Values
from jaxssm.models.common.fit import Axes, Setup
from jaxssm.models.common.inputs import Inputs, without_gaps
from jaxssm.models.common.model import Model
from jaxssm.models.common.parameter import Parameter
from jaxssm.models.common.priors import Prior
from jaxssm.models.common.result import Result
from jaxssm.models.common.sampling import Posterior
from jaxssm.models.common.specification import Build, Shapes, Specification, TracedSpecification
from jaxssm.models.numpyro_model.result import NumPyroResult
from jaxssm.models.numpyro_model.sites import Call, Survey, staged, survey
from jaxssm.programs.staged import Staged
from jaxssm.programs.trees import Keyed
from jaxssm.spec.kinds import AnyModel

# The functions that `from_numpyro` was given, which are the only ones that `load` may call.
known_functions: weakref.WeakKeyDictionary[Callable[..., object], tuple] = (
    weakref.WeakKeyDictionary()
)


def name_of(function: Callable[..., object]) -> str:
    function = getattr(function, "func", function)  # of a functools.partial
    return getattr(function, "__qualname__", type(function).__qualname__)


def _flat(support: Any, shape: tuple[int, ...], **options: bool) -> dist.Distribution:
    batch = len(shape) - support.event_dim
    return dist.ImproperUniform(support, shape[:batch], shape[batch:], **options)


class _Record(NamedTuple):
    """Adds the deterministic sites to a draw, and puts time first."""

    deterministic: Staged
    path_axes: dict[str, int]

    def __call__(self, draw: Values) -> Values:
        draw = draw | self.deterministic({k: value for k, value in draw.items() if k != "states"})
        return draw | {k: jnp.moveaxis(draw[k], axis, 0) for k, axis in self.path_axes.items()}


class NumPyroModel(Model):
    function: Callable[..., object]
    blocks: tuple[Block | str, ...] = ()

    _fits: ClassVar[Mapping[str, str]] = {"mcmc": "fit", "mle": "fit_mle"}

    def __repr__(self) -> str:
        blocks = f", blocks={list(self.blocks)}" if self.blocks else ""
        return f"from_numpyro({name_of(self.function)}{blocks})"

    def _call(self, inputs: Inputs) -> Call:
        regressors = {key: without_gaps(rows) for key, rows in inputs.known.items()}
        return Call(self.function, inputs.frame.to_numpy(), regressors)

    def _survey(self, inputs: Inputs, traces: dict) -> Survey:
        call = self._call(inputs)
        contents = (rows.tobytes() for rows in (call.y, *call.regressors.values()))
        if (key := ("survey", jnp.result_type(float), *contents)) not in traces:
            traces[key] = survey(call)
        return traces[key]

    def parameters(
        self, data: pd.DataFrame, regressors: Mapping | None = None
    ) -> dict[str, Parameter]:
        """The latent sites. Their priors are flat here, since the function has the joint one."""
        return self._parameters(Setup(self, Inputs(data, dict(regressors or {}))))

    def _parameters(self, setup: Setup) -> dict[str, Parameter]:
        sites = self._survey(setup.inputs, setup.traces)
        return {
            name: Parameter(Prior(_flat, (support, start.shape), start.shape, support), start)
            for name, start in sites.start.items()
            for support in [sites.supports[name]]
        }

    def build(self, params: dict[str, Array], regressors: dict[Hashable, Array]) -> AnyModel:
        raise TypeError("A NumPyro function needs the data to make its model. Call the function.")

    def gibbs_blocks(self, parameters: Mapping[str, Parameter]) -> Sequence[Block | str]:
        return self.blocks

    def _specification(self, inputs: Inputs, shapes: Shapes, traces: dict) -> Specification:
        def build_for(y: np.ndarray) -> Build:
            return lambda params, regressors: Call(self.function, y, regressors).model(params)

        return TracedSpecification(build_for, inputs, shapes, traces, reads_y=True)

    def _axes(self, setup: Setup) -> Axes:
        dims = self._survey(setup.inputs, setup.traces).dims | {"states": ["time", "state"]}
        return Axes(dims, {"state": setup.specification.layout.state_names})

    def _task(self, setup: Setup, init: Mapping[str, Any]) -> Any:
        if reason := self._survey(setup.inputs, setup.traces).priors_matter:
            raise TypeError(f"fit_mle uses priors only as bounds, but {reason}. Use fit.")
        return super()._task(setup, init)

    def _record(self, inputs: Inputs, traces: dict) -> _Record:
        sites = self._survey(inputs, traces)
        return _Record(staged(self._call(inputs).deterministic, sites.start), sites.path_axes)

    def _posterior(self, setup: Setup, length: int) -> Posterior:
        call, sites = self._call(setup.inputs), self._survey(setup.inputs, setup.traces)
        is_exact_length = bool(self.blocks or sites.growing)
        posterior = super()._posterior(setup, len(call.y) if is_exact_length else length)
        # Blocks read the priors from the function itself, which no other fit is sure to share.
        program = (
            Keyed(Program(self.function, *call.arguments()), object()) if self.blocks else None
        )
        return posterior._replace(
            log_prior=staged(call.log_prior, sites.start),
            record=self._record(setup.inputs, setup.traces),
            program=program,
        )

    def _result_type(self, is_estimate: bool) -> type[Result]:
        return super()._result_type(True) if is_estimate else NumPyroResult

    def _description(self) -> dict[str, Any]:
        return {"model": name_of(self.function), "user": "function", "title": repr(self)}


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
    if not isinstance(blocks, Sequence) or not all(isinstance(x, Block | str) for x in blocks):
        raise TypeError(f"blocks must be a list of site names and jaxssm.blocks, not {blocks!r}.")
    with contextlib.suppress(TypeError):  # It cannot be weakly referred to, so `load` needs model=.
        known_functions[function] = tuple(blocks)
    return NumPyroModel(function, tuple(blocks))
