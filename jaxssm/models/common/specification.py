"""A model on its data, in the form that compiled programs take.

A user's `build` is traced at each fit, so a changed global is seen. A ready-made model hands over a
pytree that builds it, which saves that time.

The data and the regressors are padded to one of a few shared lengths, so that series of different
lengths share a compiled program.
"""

import contextlib
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any, NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxssm.aliases import Params, PyTree
from jaxssm.fit.likelihood import with_diagonal_noise
from jaxssm.labelled.calendars import format_label
from jaxssm.models.common import blind_spots, pinning
from jaxssm.models.common.blind_spots import BlindSpots, Spot
from jaxssm.models.common.inputs import Future, Inputs, RegressorArrays, fill_regressor_gaps
from jaxssm.native import devices
from jaxssm.programs import dataflow
from jaxssm.programs.lengths import pad_to_length, shared_length
from jaxssm.programs.staged import Staged, stage
from jaxssm.programs.trees import TreeFunction, to_device
from jaxssm.spec.kinds import AnyModel, linear_part
from jaxssm.spec.linear_gaussian import AXES, LinearGaussian, batch_shape, time_axis_lengths
from jaxssm.spec.non_gaussian import NonGaussian
from jaxssm.spec.padding import allows_padding, model_of_sources
from jaxssm.spec.restricted import Restricted

# The shape of each parameter, by name.
Shapes: TypeAlias = Mapping[str, tuple[int, ...]]

# A pytree that is called with the parameters and the regressors, and returns the model.
ModelBuilder: TypeAlias = TreeFunction[AnyModel]

# The traces of a user's `build`, by the shapes that it was called with. A ready-made model may keep
# here whatever stands in for a trace.
TraceCache: TypeAlias = dict[Hashable, Any]

_OBSERVATION_ARRAYS = ("design", "obs_var", "obs_cov", "obs_intercept")

# What JAX raises when a traced value is used where actual numbers are needed.
_TRACER_ERRORS = (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError)


class Problem(NamedTuple):
    """The data, with a function from the parameters to their model. It is a pytree.

    Attributes:
        names: the names of the parameters.
        regressors: padded to the length of y.
        y: (length, series), padded with gaps. It is traced inside a program, and is None where a
            program takes the data as a separate argument.
    """

    build: ModelBuilder
    names: tuple[str, ...]
    regressors: Mapping[Hashable, np.ndarray]
    y: Any

    def __call__(self, params: Params) -> AnyModel:
        """Returns the model of y. Any value in `params` that is not a parameter is ignored."""
        return self.build({name: params[name] for name in self.names}, self.regressors)


class ModelLayout(NamedTuple):
    """What is known of a model without the values of its parameters.

    Attributes:
        model_class: `LinearGaussian`, `NonGaussian` or `Restricted`.
        is_plate: whether it is a batch, with a model for each series.
        is_separable: whether each series has one signal, and its mean rises with that signal.
    """

    model_class: type
    state_names: list[str]
    is_plate: bool = False
    is_separable: bool = False


class Specification:
    """A model on its data, for a `build` that is a pytree and works row by row on its regressors.

    Attributes:
        y: the data, (periods, series), without padding.
        periods: the number of the data's periods.
        reads_y: whether `build` may be valid only for these very data.
        holds_regressors: whether `build` may be valid only for these very regressors.
        blind_spots: the cells that the data cannot determine, once they have been looked for.
    """

    reads_y = False
    holds_regressors = False
    blind_spots = BlindSpots()

    def __init__(
        self, build: ModelBuilder, layout: ModelLayout, inputs: Inputs, shapes: Shapes
    ) -> None:
        self._build = build
        self.layout = layout
        self.inputs = inputs
        self.shapes = shapes
        self.y = inputs.frame.to_numpy()
        self.periods = len(inputs.frame)

    @property
    def is_gaussian(self) -> bool:
        """Whether the model is a `LinearGaussian`."""
        return self.layout.model_class is LinearGaussian

    def padded_length(
        self, periods: int, numbers_per_period: int | None = 0, steps: int = 4
    ) -> int:
        """Returns the length to which so many periods are padded.

        Args:
            numbers_per_period: how many numbers the work keeps for each period. None says that a
                padded period takes as much time as any other.
            steps: as for `shared_length`. More steps give less padding, but more programs.
        """
        if self.layout.model_class is Restricted:  # Padding would change how its samplers mix.
            return periods
        if numbers_per_period is None or not (self.is_gaussian and devices.has_kernels()):
            return shared_length(periods, steps=steps)
        row_size = self.y.shape[1]
        if self.inputs.regressors:  # The design may then have a matrix for each period.
            row_size *= 1 + len(self.layout.state_names)
        return shared_length(periods, row_size + numbers_per_period, steps)

    def problem(self, length: int | None = None, future: Future | None = None) -> Problem:
        """Returns the problem over the data and any `future`. It is padded to `length` periods,
        unless padding could change the model."""
        regressors = self.inputs.regressors if future is None else future.regressors
        periods = self.periods if future is None else self.periods + future.steps
        build, length = self._build_for(regressors, periods, length or periods)
        y = self.y
        if self.blind_spots.pinned:
            build = pinning.PinnedBuild(build, self.blind_spots.pinned)
            is_blind = blind_spots.mark_cells(self.blind_spots.spots, y.shape, regressors)
            y = np.where(is_blind, np.nan, y)
        padded_regressors = _pad_regressors(regressors, length)
        return Problem(
            build, tuple(self.shapes), padded_regressors, pad_to_length(y, length, np.nan)
        )

    def look_for_blind_spots(
        self, candidates: list[Spot], get_params: Callable[[], Params]
    ) -> Self:
        """Records which of the candidates the model cannot determine, and returns itself.

        Args:
            get_params: returns any valid parameters. It is called only if they are needed.
        """
        if candidates and not (self.layout.is_plate or self.layout.model_class is Restricted):
            problem = self.problem()
            model = problem(get_params())
            self.blind_spots = pinning.find_undetermined(model, self.inputs, candidates)
        return self

    def _build_for(
        self, regressors: RegressorArrays, periods: int, length: int
    ) -> tuple[ModelBuilder, int]:
        """Returns the `build` for so many periods, and the length of the arrays that it takes:
        `length` if they may be padded, and otherwise `periods`."""
        return self._build, length

    def may_change_with(self, future: Future) -> bool:
        """Returns whether the model of the data's periods might depend on the future regressors."""
        return False


def _pad_regressors(regressors: RegressorArrays, length: int) -> OrderedDict[Hashable, np.ndarray]:
    """Fills their gaps and pads them. JAX would sort the keys of a plain dict."""
    return OrderedDict(
        (key, pad_to_length(fill_regressor_gaps(rows), length)) for key, rows in regressors.items()
    )


@contextlib.contextmanager
def _explain_build_errors(params: Params, regressors: RegressorArrays) -> Iterator[None]:
    """Adds a note to an error in a user's function, which says what it was called with."""
    try:
        yield
    except _TRACER_ERRORS as error:
        error.add_note("JAX traces the model. On its parameters use jax.numpy, and no `if`.")
        raise
    except Exception as error:
        passed = f"the regressors {list(regressors)}" if regressors else "no regressors="
        error.add_note(f"The model was built with the parameters {list(params)}, and {passed}.")
        raise


class TracedSpecification(Specification):
    """The specification of a user's function, which is padded only if its trace works row by row.

    Args:
        function_for: returns the function, given y with gaps up to the length wanted.
        traces: the traces made so far, which the series of a batch and their results share.
        reads_y: whether `function_for` looks at y, so that no other series can share a trace.
    """

    def __init__(
        self,
        function_for: Callable[[np.ndarray], ModelBuilder],
        inputs: Inputs,
        shapes: Shapes,
        traces: TraceCache,
        reads_y: bool = False,
    ) -> None:
        self._function_for = function_for
        self._traces = traces
        self.reads_y = reads_y
        # Tracing needs these before the base class can be given its layout.
        self.inputs = inputs
        self.shapes = shapes
        self.y = inputs.frame.to_numpy()
        self.periods = len(inputs.frame)

        self._unpadded_trace = self._trace(inputs.regressors, self.periods)
        build, model = self._unpadded_trace
        self._check_sizes(model, self.periods)
        super().__init__(build, self._read_layout(model), inputs, shapes)
        self._check_gaps()

    def _read_layout(self, model: AnyModel) -> ModelLayout:
        """Returns a model's layout. In a plate, each state's name ends with that of its series."""
        linear = linear_part(model)
        names = list(linear.state_names or (f"state {i}" for i in range(model.num_states)))
        is_plate = bool(batch_shape(linear))
        if is_plate:
            names = [f"{name}[{series}]" for series in self.inputs.frame.columns for name in names]
        return ModelLayout(type(model), names, is_plate)

    def _trace(self, regressors: RegressorArrays, length: int) -> tuple[Staged, AnyModel]:
        """Returns the function staged for `length` periods, and its model with shapes for arrays.
        Both come from the cache if they are there."""
        y = pad_to_length(self.y, length, np.nan)
        regressors = _pad_regressors(regressors, length)
        dtype = jnp.result_type(float)
        regressor_shapes = tuple((name, rows.shape) for name, rows in regressors.items())
        key: tuple[Hashable, ...] = length, dtype, tuple(self.shapes.items()), regressor_shapes
        if self.reads_y:
            key += (y.tobytes(),)
        regressor_bytes = tuple(rows.tobytes() for rows in regressors.values())
        if key in self._traces:
            return self._traces[key]
        if (key, regressor_bytes) in self._traces:
            self.holds_regressors = True
            return self._traces[key, regressor_bytes]

        function = self._function_for(y)
        params = {name: np.zeros(shape, dtype) for name, shape in self.shapes.items()}
        with _explain_build_errors(params, regressors):
            try:
                build, model = stage(function, params, regressors)
            except _TRACER_ERRORS:
                if not regressors:
                    raise
                # The function hands its regressors to NumPy, so they become constants of the trace.
                self.holds_regressors = True
                key = (key, regressor_bytes)
                constants = jax.tree.map(to_device, regressors)
                build, model = stage(
                    lambda values, _: function(values, constants), params, regressors
                )
        if not isinstance(model, AnyModel):
            raise TypeError(
                "build must return a LinearGaussian, a NonGaussian or a Restricted, not "
                f"{type(model).__name__}."
            )
        return self._traces.setdefault(key, (dataflow.drop_unused_steps(build), model))

    def _check_sizes(self, model: AnyModel, periods: int) -> None:
        """Raises unless the model has as many series as the data, and so many periods."""
        num_series = model.num_series
        columns = self.inputs.frame.columns
        if (batch_shape(linear_part(model)) or (num_series,)) != (len(columns),):
            raise ValueError(
                f"The model has {num_series} series, but the data have {list(columns)}. Build a "
                "model with one series for each column."
            )
        for name, length in time_axis_lengths(linear_part(model)).items():
            if length != periods:
                raise ValueError(
                    f"The model's {name} has {length} periods, but {periods} are needed. Pass "
                    "whatever varies in time as regressors=, so that it can follow the data."
                )

    def _check_gaps(self) -> None:
        """Raises if a regressor lacks a value that matters. It may lack one in a gap of the data,
        but only if it affects neither the states nor any other period."""
        missing_by_key = {key: np.isnan(rows) for key, rows in self.inputs.regressors.items()}
        if not any(is_missing.any() for is_missing in missing_by_key.values()):
            return
        build, _ = self._unpadded_trace
        # A model that has, in the place of each array, where in the trace that array comes from.
        origins: PyTree = linear_part(model_of_sources(build))
        state_origins = [getattr(origins, name) for name in AXES if name not in _OBSERVATION_ARRAYS]
        state_origins += [origins.initial.mean, origins.initial.cov]
        state_arguments = dataflow.find_arguments_used(
            build.code, list(filter(None, state_origins))
        )
        is_row_by_row = self._padded_build(self.inputs.regressors, self.periods + 1) is not None
        # Among the arguments of the trace, the regressors follow the parameters.
        for position, (key, is_missing) in enumerate(missing_by_key.items(), len(self.shapes)):
            if is_missing.any() and (position in state_arguments or not is_row_by_row):
                date = format_label(self.inputs.frame.index[np.argwhere(is_missing)[0, 0]])
                raise ValueError(
                    f"Regressor {key!r} has no value at {date}. The data have a gap there, but the "
                    "model's other periods may depend on it. Fill it in."
                )

    def _padded_build(self, regressors: RegressorArrays, length: int) -> Staged | None:
        """Returns the function for `length` periods, or None if the periods added could change the
        model of the data's own."""
        build, model = self._unpadded_trace
        reads_periods = self.reads_y and isinstance(model, NonGaussian)
        if not (regressors or time_axis_lengths(linear_part(model)) or reads_periods):
            return build
        try:
            padded_trace = self._trace(regressors, length)
        except (TypeError, ValueError):  # It combines the regressors with an array of fixed length.
            return None
        if not allows_padding(self._unpadded_trace, padded_trace, (self.periods, length)):
            return None
        padded_build, _ = padded_trace
        return padded_build

    def _build_for(
        self, regressors: RegressorArrays, periods: int, length: int
    ) -> tuple[ModelBuilder, int]:
        build = self._padded_build(regressors, length) if length > self.periods else None
        if build is None:
            length = periods
            build, model = self._trace_without_padding(regressors, periods)
            self._check_sizes(model, periods)
        if self.layout.model_class is Restricted:
            return build, length
        return with_diagonal_noise(build), length

    def _trace_without_padding(
        self, regressors: RegressorArrays, periods: int
    ) -> tuple[Staged, AnyModel]:
        """Returns the trace for exactly so many periods: the data's, and any future ones."""
        if periods == self.periods:
            return self._unpadded_trace
        try:
            return self._trace(regressors, periods)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"The model cannot be built for {periods} periods: {error} Pass whatever varies "
                "in time as regressors=, so that it can follow the data."
            ) from error

    def may_change_with(self, future: Future) -> bool:
        return self._padded_build(future.regressors, self.periods + future.steps) is None
