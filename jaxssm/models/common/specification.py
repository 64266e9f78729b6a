"""A model on its data, in the form that compiled programs take.

A user's `build` is traced at each fit, so a changed global is seen. A ready-made model hands over a
pytree that builds it, which saves that time.
"""

import contextlib
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.fit.likelihood import with_diagonal_noise
from jaxssm.labelled.calendars import shown
from jaxssm.models.common import blind_spots, pinning
from jaxssm.models.common.blind_spots import BlindSpots, Spot
from jaxssm.models.common.inputs import Future, Inputs, Known, without_gaps
from jaxssm.native import devices
from jaxssm.programs import dataflow
from jaxssm.programs.lengths import padded, shared_length
from jaxssm.programs.staged import Staged, stage
from jaxssm.programs.trees import TreeFunction, to_device
from jaxssm.spec.kinds import AnyModel, linear_part
from jaxssm.spec.linear_gaussian import AXES, LinearGaussian, batch_shape, time_varying
from jaxssm.spec.non_gaussian import NonGaussian
from jaxssm.spec.padding import allows_padding, sources_of
from jaxssm.spec.restricted import Restricted

Shapes = Mapping[str, tuple[int, ...]]
Build = TreeFunction[AnyModel]  # of the parameters and the regressors
_OBSERVATION_ARRAYS = ("design", "obs_var", "obs_cov", "obs_intercept")
_NEEDS_NUMBERS = (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError)


class Problem(NamedTuple):
    """A pytree. Called with a draw of the parameters, it gives the model of y.

    Attributes:
        names: of the parameters.
        regressors, y: padded to one length, y with gaps.
    """

    build: Build
    names: tuple[str, ...]
    regressors: Mapping[Hashable, np.ndarray]
    y: Any

    def __call__(self, values: Mapping[str, Array | np.ndarray]) -> AnyModel:
        return self.build({name: values[name] for name in self.names}, self.regressors)


class Layout(NamedTuple):
    """What is known of a model without its parameters.

    Attributes:
        kind: `LinearGaussian`, `NonGaussian` or `Restricted`.
        is_plate: whether it is a batch, with a model for each series.
        is_separable: whether each series has one signal, in which its mean rises.
    """

    kind: type
    state_names: list[str]
    is_plate: bool = False
    is_separable: bool = False


class Specification:
    """Of a `build` that is a pytree, and works row by row on its regressors.

    Attributes:
        reads_y, holds_regressors: whether `build` may be of these very data, or regressors.
    """

    reads_y = holds_regressors = False
    blind_spots = BlindSpots()

    def __init__(self, build: Build, layout: Layout, inputs: Inputs, shapes: Shapes) -> None:
        self._build, self.layout, self.inputs, self.shapes = build, layout, inputs, shapes
        self.y, self.periods = inputs.frame.to_numpy(), len(inputs.frame)

    @property
    def is_gaussian(self) -> bool:
        return self.layout.kind is LinearGaussian

    def length(self, periods: int, kept: int | None = 0, steps: int = 4) -> int:
        """What so many periods are padded to, for work that keeps `kept` numbers for each. With
        None, a padded period takes as much time as any other."""
        if self.layout.kind is Restricted:  # Padding would change how its samplers mix.
            return periods
        if kept is None or not (self.is_gaussian and devices.has_kernels()):
            return shared_length(periods, steps=steps)
        row_size = self.y.shape[1] * (1 + bool(self.inputs.known) * len(self.layout.state_names))
        return shared_length(periods, row_size + kept, steps)

    def problem(self, length: int | None = None, future: Future | None = None) -> Problem:
        """Over the data and any `future`, padded to `length` if that changes nothing."""
        known = self.inputs.known if future is None else future.known
        periods = self.periods + (0 if future is None else future.steps)
        build, length = self._build_for(known, periods, length or periods)
        y = self.y
        if self.blind_spots.pinned:
            build = pinning.Pinned(build, self.blind_spots.pinned)
            y = np.where(blind_spots.cells_of(self.blind_spots.spots, y.shape, known), np.nan, y)
        return Problem(build, tuple(self.shapes), _padded(known, length), padded(y, length, np.nan))

    def look_for_blind_spots(
        self, spots: list[Spot], params: Callable[[], Mapping[str, np.ndarray]]
    ) -> Self:
        """Among some candidates, with the model at any valid parameters."""
        if spots and not (self.layout.is_plate or self.layout.kind is Restricted):
            self.blind_spots = pinning.undetermined(self.problem()(params()), self.inputs, spots)
        return self

    def _build_for(self, known: Known, periods: int, length: int) -> tuple[Build, int]:
        return self._build, length

    def may_change_with(self, future: Future) -> bool:
        """Whether the model of the data's own periods might depend on the future's regressors."""
        return False


def _padded(known: Known, length: int) -> OrderedDict[Hashable, np.ndarray]:
    return OrderedDict((key, padded(without_gaps(rows), length)) for key, rows in known.items())


@contextlib.contextmanager
def _explained(params: Mapping[str, np.ndarray], regressors: Known) -> Iterator[None]:
    """Adds to an error in a user's function what it was called with."""
    try:
        yield
    except _NEEDS_NUMBERS as error:
        error.add_note("JAX traces the model. On its parameters use jax.numpy, and no `if`.")
        raise
    except Exception as error:
        given = f"the regressors {list(regressors)}" if regressors else "no regressors="
        error.add_note(f"The model was built with the parameters {list(params)}, and {given}.")
        raise


class TracedSpecification(Specification):
    """Of a user's function, which is padded only where it is seen to work row by row.

    Args:
        build_for: gives the function from y, with gaps up to the length wanted.
        traces: those made so far, which the series of a batch and their results share.
        reads_y: whether `build_for` looks at y, so that no other series can share a trace.
    """

    def __init__(
        self,
        build_for: Callable[[np.ndarray], Build],
        inputs: Inputs,
        shapes: Shapes,
        traces: dict,
        reads_y: bool = False,
    ) -> None:
        self._function_for, self._traces, self.reads_y = build_for, traces, reads_y
        self.inputs, self.shapes = inputs, shapes
        self.y, self.periods = inputs.frame.to_numpy(), len(inputs.frame)
        build, model = self._exact = self._trace(inputs.known, self.periods)
        self._check_sizes(model, self.periods)
        super().__init__(build, self._layout_of(model), inputs, shapes)
        self._check_gaps()

    def _layout_of(self, model: AnyModel) -> Layout:
        linear = linear_part(model)
        names = list(linear.state_names or (f"state {i}" for i in range(model.num_states)))
        if is_plate := bool(batch_shape(linear)):
            names = [f"{name}[{series}]" for series in self.inputs.frame.columns for name in names]
        return Layout(type(model), names, is_plate)

    def _trace(self, known: Known, length: int) -> tuple[Staged, AnyModel]:
        """The staged function, and the shapes of its model."""
        y, regressors = padded(self.y, length, np.nan), _padded(known, length)
        dtype = jnp.result_type(float)
        layout = [(key, rows.shape) for key, rows in regressors.items()]
        key: tuple = length, dtype, tuple(self.shapes.items()), tuple(layout)
        key += (y.tobytes(),) if self.reads_y else ()
        contents = tuple(rows.tobytes() for rows in regressors.values())
        if key in self._traces:
            return self._traces[key]
        if (key, contents) in self._traces:
            self.holds_regressors = True
            return self._traces[key, contents]
        function = self._function_for(y)
        params = {name: np.zeros(shape, dtype) for name, shape in self.shapes.items()}
        with _explained(params, regressors):
            try:
                build, model = stage(function, params, regressors)
            except _NEEDS_NUMBERS:  # It gives them to NumPy, so they are part of the function.
                if not regressors:
                    raise
                self.holds_regressors = True
                key, numbers = (key, contents), jax.tree.map(to_device, regressors)
                build, model = stage(
                    lambda values, _: function(values, numbers), params, regressors
                )
        if not isinstance(model, AnyModel):
            raise TypeError(
                "build must return a LinearGaussian, a NonGaussian or a Restricted, not "
                f"{type(model).__name__}."
            )
        return self._traces.setdefault(key, (dataflow.pruned(build), model))

    def _check_sizes(self, model: AnyModel, periods: int) -> None:
        series, columns = model.num_series, self.inputs.frame.columns
        if (batch_shape(linear_part(model)) or (series,)) != (len(columns),):
            raise ValueError(f"The model has {series} series, but the data have {list(columns)}.")
        for name, length in time_varying(linear_part(model)).items():
            if length != periods:
                raise ValueError(
                    f"The model's {name} has {length} periods, but {periods} are needed. Pass "
                    "whatever varies in time as regressors=, so that it can follow the data."
                )

    def _check_gaps(self) -> None:
        """A regressor needs no value in a gap of the data only if it affects nothing else."""
        unknown = {key: np.isnan(rows) for key, rows in self.inputs.known.items()}
        if not any(mask.any() for mask in unknown.values()):
            return
        sources: Any = linear_part(sources_of(self._exact[0]))
        equation = [getattr(sources, name) for name in AXES if name not in _OBSERVATION_ARRAYS]
        equation += [sources.initial.mean, sources.initial.cov]
        moving = dataflow.arguments_behind(self._exact[0].code, list(filter(None, equation)))
        is_row_by_row = self._padded_build(self.inputs.known, self.periods + 1) is not None
        for position, (key, mask) in enumerate(unknown.items(), len(self.shapes)):
            if mask.any() and (position in moving or not is_row_by_row):
                date = shown(self.inputs.frame.index[np.argwhere(mask)[0, 0]])
                raise ValueError(
                    f"Regressor {key!r} has no value at {date}. The data have a gap there, but the "
                    "model's other periods may depend on it. Fill it in."
                )

    def _padded_build(self, known: Known, length: int) -> Staged | None:
        """The function for more periods, or None if that could change those of the data."""
        build, model = self._exact
        reads_periods = self.reads_y and isinstance(model, NonGaussian)
        if not (known or time_varying(linear_part(model)) or reads_periods):
            return build
        try:
            long = self._trace(known, length)
        except (TypeError, ValueError):  # It combines the regressors with an array of its own.
            return None
        return long[0] if allows_padding(self._exact, long, (self.periods, length)) else None

    def _build_for(self, known: Known, periods: int, length: int) -> tuple[Build, int]:
        build = self._padded_build(known, length) if length > self.periods else None
        if build is None:
            length, (build, model) = periods, self._unpadded(known, periods)
            self._check_sizes(model, periods)
        is_restricted = self.layout.kind is Restricted
        return build if is_restricted else with_diagonal_noise(build), length

    def _unpadded(self, known: Known, periods: int) -> tuple[Staged, AnyModel]:
        if periods == self.periods:
            return self._exact
        try:
            return self._trace(known, periods)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"The model cannot be built for {periods} periods: {error} Pass whatever varies "
                "in time as regressors=, so that it can follow the data."
            ) from error

    def may_change_with(self, future: Future) -> bool:
        return self._padded_build(future.known, self.periods + future.steps) is None
