"""The compiled programs, of which a process keeps a bounded number.

A program is a pure function of its arguments, defined at the top of a module. It is compiled for
their structure, the shapes of their arrays and JAX's settings, so it can never be stale.
"""

import collections
import threading
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from jaxssm import unstable
from jaxssm.native import axes, backend
from jaxssm.native.promotion import standard_promotion
from jaxssm.programs.trees import Structure, is_traced, join, split, to_device

# Linux lets a process have 65,530 memory maps, and a large program takes several hundred.
MOST_PROGRAMS = 64
# Our arrays are too small for XLA's YNNPACK fusions, which wake its threads. JAX 0.10 also has an
# older code generator, whose code is as fast here, and ready a third sooner.
_OPTIONS: dict[str, Any] = {"xla_cpu_experimental_ynn_fusion_type": ""}
if jax.__version_info__ < (0, 11):
    _OPTIONS["xla_cpu_use_fusion_emitters"] = False
# The options that change a program, besides those on which JAX keys its traces.
_SETTINGS = (
    "jax_debug_infs",
    "jax_debug_nans",
    "jax_default_prng_impl",
    "jax_disable_most_optimizations",
    "jax_legacy_prng_key",
)

_programs: collections.OrderedDict[Hashable, jax.stages.Compiled] = collections.OrderedDict()
_lock, _lapack_lock = threading.Lock(), threading.Lock()
_calls_lapack: weakref.WeakKeyDictionary[jax.stages.Compiled, bool] = weakref.WeakKeyDictionary()
# NumPyro has one stack of handlers for all threads, so only one thread may trace at a time.
tracing = threading.RLock()
with unstable.eval_context():
    _UNTRACED = unstable.get_opaque_trace_state()


def quick_to_compile(function: Callable[..., Any]) -> Callable[..., Any]:
    """Marks a program of many small array operations, whose loops gain nothing from LLVM's later
    passes. Without them it is ready a quarter sooner on JAX 0.10."""
    function.options = {"xla_backend_optimization_level": 1}  # type: ignore[attr-defined]
    return function


def is_eager(*args: Any) -> bool:
    """Whether a call with these arguments runs now, outside `jit`, `grad` and `vmap`."""
    return unstable.get_opaque_trace_state() == _UNTRACED and not is_traced(args)


def _signature(array: Any) -> Hashable:
    if isinstance(array, jax.Array):
        weak = getattr(array, "weak_type", False)
        return array.shape, array.dtype, weak, array.committed and array.sharding
    return (array.shape, array.dtype, False, False) if hasattr(array, "shape") else None


def _traced(function: Callable[..., Any], structure: Structure, arrays: list[Any]) -> Any:
    def flat(*arrays: Any) -> Any:
        return axes.typeless(function, join(structure, iter(arrays)))

    flat.__name__ = getattr(function, "__name__", "program")
    with tracing, standard_promotion():
        return jax.jit(flat).trace(*arrays)


def _on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def _compiled(
    function: Callable[..., Any], structure: Structure, arrays: list[Any]
) -> jax.stages.Compiled:
    with standard_promotion():
        lowered = _traced(function, structure, arrays).lower()
    try:
        return lowered.compile(_OPTIONS | (getattr(function, "options", {}) if _on_cpu() else {}))
    except jax.errors.JaxRuntimeError:  # A later XLA may not know an experimental option.
        return lowered.compile()


def _program(
    function: Callable[..., Any], structure: Structure, arrays: list[Any]
) -> jax.stages.Compiled:
    options = tuple(getattr(jax.config, name, None) for name in _SETTINGS)
    settings = unstable.trace_settings(), options, backend.setting()
    key = function, structure, tuple(map(_signature, arrays)), settings
    with _lock:
        if (program := _programs.get(key)) is not None:
            _programs.move_to_end(key)
            return program
    with tracing:  # Two threads of a batch ask for the same program at once.
        program = _programs.get(key) or _compiled(function, structure, arrays)
        with _lock:
            _programs[key] = program
            while len(_programs) > MOST_PROGRAMS:
                _programs.popitem(last=False)
    return program


def run(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`: as a compiled program, or as part of the trace that is going on."""
    if not is_eager(args) or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        with standard_promotion():
            return axes.typeless(function, args)
    arrays, structure = split(args)
    return _program(function, structure, arrays)(*arrays)


def on_device_if_large(array: Any) -> Any:
    """For an argument of many calls. A small one is copied sooner than it is put there."""
    return to_device(array) if np.size(array) > 2048 else array


def _may_wait_for_threads(program: jax.stages.Compiled) -> bool:
    """Before JAX 0.11.2 a batch of LAPACK's problems waits for XLA's other threads. If those wait
    likewise in another call, none ever ends."""
    if jax.__version_info__ >= (0, 11, 2):
        return False
    if program not in _calls_lapack:
        _calls_lapack[program] = '"lapack_' in (program.as_text() or "")
    return _calls_lapack[program]


class Bound:
    """A program for a loop: `function(fixed, *others)`, with `others` trees of arrays that are
    shaped like the examples. Without `keep` it is not cached, and `fixed` may hold closures.

    Attributes:
        shapes: of its result.
    """

    def __init__(
        self, function: Callable[..., Any], fixed: Any, *examples: Any, keep: bool = True
    ) -> None:
        arrays, structure = split((fixed, *examples))
        self._program = (_program if keep else _compiled)(function, structure, arrays)
        own = arrays[: len(arrays) - len(jax.tree.leaves(examples))]
        self._fixed = list(map(on_device_if_large, own))

    @property
    def shapes(self) -> Any:
        return self._program.out_info

    @property
    def memory(self) -> int:
        """The bytes that a call takes on each device."""
        sizes: Any = self._program.memory_analysis()
        return sizes.argument_size_in_bytes + sizes.output_size_in_bytes + sizes.temp_size_in_bytes

    def __call__(self, *others: Any) -> Any:
        return self._program(*self._fixed, *jax.tree.leaves(others))

    def on_batch(self, *others: Any) -> Any:
        """A call on many problems, which may run beside other such calls where that is safe."""
        if not _may_wait_for_threads(self._program):
            return self(*others)
        with _lapack_lock:
            return jax.block_until_ready(self(*others))


def identity(function: Callable[..., Any], *args: Any) -> tuple[Any, list[Any]]:
    """The traced program and its arrays, by which a checkpoint knows its run."""
    arrays, structure = split(args)
    return _traced(function, structure, arrays), arrays


def clear() -> None:
    with _lock:
        _programs.clear()
