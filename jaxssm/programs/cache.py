"""Compiles and runs programs, and keeps a bounded number of them.

A program is a pure function of its arguments, defined at the top of a module. It is compiled for
their structure, the shapes of their arrays and JAX's settings, so it can never be stale.
"""

import collections
import threading
import weakref
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

import jax
import numpy as np

from jaxssm import unstable
from jaxssm.aliases import PyTree
from jaxssm.native import axes, backend
from jaxssm.native.promotion import standard_promotion
from jaxssm.programs.trees import (
    ArrayLeaf,
    Structure,
    is_traced,
    join_arrays,
    split_arrays,
    to_device,
)

_Output = TypeVar("_Output")
_Function = TypeVar("_Function", bound=Callable[..., object])
_Array = TypeVar("_Array", bound=ArrayLeaf)

# Linux lets a process have 65,530 memory maps, and a large program takes several hundred.
MAX_PROGRAMS = 64
# Our arrays are too small for XLA's YNNPACK fusions, which wake its threads. JAX 0.10 also has an
# older code generator, whose code is as fast here, and ready a third sooner.
_OPTIONS: dict[str, str | bool] = {"xla_cpu_experimental_ynn_fusion_type": ""}
if jax.__version_info__ < (0, 11):
    _OPTIONS["xla_cpu_use_fusion_emitters"] = False
# JAX's settings that change a program, besides those on which JAX keys its traces.
_JAX_SETTINGS = (
    "jax_debug_infs",
    "jax_debug_nans",
    "jax_default_prng_impl",
    "jax_disable_most_optimizations",
    "jax_legacy_prng_key",
)

# The cache, with the program last used at its end.
_programs: collections.OrderedDict[Hashable, jax.stages.Compiled] = collections.OrderedDict()
_cache_lock = threading.Lock()
_lapack_lock = threading.Lock()
_calls_lapack: weakref.WeakKeyDictionary[jax.stages.Compiled, bool] = weakref.WeakKeyDictionary()
# NumPyro has one stack of handlers for all threads, so only one thread may trace at a time.
tracing_lock = threading.RLock()
with unstable.eval_context():
    _EAGER_TRACE_STATE = unstable.get_opaque_trace_state()


def mark_quick_to_compile(function: _Function) -> _Function:
    """Marks a program to be compiled for a CPU without LLVM's later passes.

    A program of many small array operations has loops that gain nothing from those passes. Without
    them it is ready a quarter sooner on JAX 0.10.
    """
    function.options = {"xla_backend_optimization_level": 1}  # type: ignore[attr-defined]
    return function


def is_eager(*args: object) -> bool:
    """Returns whether a call with these arguments runs at once, outside `jit`, `grad` or `vmap`."""
    return unstable.get_opaque_trace_state() == _EAGER_TRACE_STATE and not is_traced(args)


def _array_signature(array: ArrayLeaf) -> Hashable:
    """Returns an array's shape, dtype, weak type and placement, or None for a Python float."""
    if isinstance(array, jax.Array):
        is_weak_type = getattr(array, "weak_type", False)
        return array.shape, array.dtype, is_weak_type, array.committed and array.sharding
    if isinstance(array, (np.ndarray, np.generic)):
        return array.shape, array.dtype, False, False
    return None


def _trace_program(
    function: Callable[..., object], structure: Structure, arrays: list[ArrayLeaf]
) -> jax.stages.Traced:
    """Traces `function` as a function of the arrays alone, with their structure held fixed."""

    def call_on_arrays(*arrays: jax.Array) -> object:
        return axes.with_auto_sharding(function, join_arrays(structure, iter(arrays)))

    call_on_arrays.__name__ = getattr(function, "__name__", "program")
    with tracing_lock, standard_promotion():
        return jax.jit(call_on_arrays).trace(*arrays)


def _on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def _compile_program(
    function: Callable[..., object], structure: Structure, arrays: list[ArrayLeaf]
) -> jax.stages.Compiled:
    """Compiles a program without looking in the cache or adding to it."""
    with standard_promotion():
        lowered = _trace_program(function, structure, arrays).lower()
    try:
        function_options = getattr(function, "options", {}) if _on_cpu() else {}
        return lowered.compile(_OPTIONS | function_options)
    except jax.errors.JaxRuntimeError:  # A later XLA may not know an experimental option.
        return lowered.compile()


def _get_or_compile(
    function: Callable[..., object], structure: Structure, arrays: list[ArrayLeaf]
) -> jax.stages.Compiled:
    """Returns the cached program for these arguments, compiling it first if there is none."""
    jax_settings = tuple(getattr(jax.config, name, None) for name in _JAX_SETTINGS)
    settings = unstable.trace_settings(), jax_settings, backend.selected_backend()
    key = function, structure, tuple(map(_array_signature, arrays)), settings
    with _cache_lock:
        program = _programs.get(key)
        if program is not None:
            _programs.move_to_end(key)
            return program
    with tracing_lock:
        # Look again: another thread of a batch may have compiled it while this one waited.
        program = _programs.get(key) or _compile_program(function, structure, arrays)
        with _cache_lock:
            _programs[key] = program
            while len(_programs) > MAX_PROGRAMS:
                _programs.popitem(last=False)
    return program


def run(function: Callable[..., _Output], *args: object) -> _Output:
    """Returns `function(*args)`, run as a compiled program or as part of the trace under way."""
    if not is_eager(args) or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        with standard_promotion():
            return axes.with_auto_sharding(function, args)
    arrays, structure = split_arrays(args)
    program = _get_or_compile(function, structure, arrays)
    return program(*arrays)


def to_device_if_large(array: _Array) -> _Array | jax.Array:
    """Moves a large array that will be an argument of many calls to the device, once.

    A small one stays on the host, because copying it at each call takes less time.
    """
    return to_device(array) if np.size(array) > 2048 else array


def _may_deadlock(program: jax.stages.Compiled) -> bool:
    """Returns whether the program could hang if another like it ran at the same time.

    Before JAX 0.11.2 a batch of LAPACK's problems waits for XLA's other threads. If those wait
    likewise in another call, neither call ever ends.
    """
    if jax.__version_info__ >= (0, 11, 2):
        return False
    if program not in _calls_lapack:
        _calls_lapack[program] = '"lapack_' in (program.as_text() or "")
    return _calls_lapack[program]


class BoundProgram(Generic[_Output]):
    """A compiled `function(fixed, *arguments)` with `fixed` bound, to be called in a loop.

    Args:
        function: the program.
        fixed: its first argument, which is the same in every call.
        examples: pytrees of arrays, shaped as the other arguments will be.
        use_cache: whether the program goes into the cache. If not, `fixed` may hold closures.
    """

    def __init__(
        self,
        function: Callable[..., _Output],
        fixed: object,
        *examples: object,
        use_cache: bool = True,
    ) -> None:
        arrays, structure = split_arrays((fixed, *examples))
        if use_cache:
            self._program = _get_or_compile(function, structure, arrays)
        else:
            self._program = _compile_program(function, structure, arrays)
        num_fixed = len(arrays) - len(jax.tree.leaves(examples))
        self._fixed_arrays = [to_device_if_large(array) for array in arrays[:num_fixed]]

    @property
    def output_shapes(self) -> PyTree:
        """The program's output, with a shape and a dtype in place of each array."""
        return self._program.out_info

    @property
    def memory_bytes(self) -> int:
        """The bytes that a call takes on each device."""
        sizes = self._program.memory_analysis()
        assert sizes is not None
        return sizes.argument_size_in_bytes + sizes.output_size_in_bytes + sizes.temp_size_in_bytes

    def __call__(self, *arguments: object) -> _Output:
        return self._program(*self._fixed_arrays, *jax.tree.leaves(arguments))

    def call_on_batch(self, *arguments: object) -> _Output:
        """Calls the program on many problems, beside other threads' calls only if that is safe."""
        if not _may_deadlock(self._program):
            return self(*arguments)
        with _lapack_lock:
            return jax.block_until_ready(self(*arguments))


def trace_for_digest(
    function: Callable[..., object], *args: object
) -> tuple[jax.stages.Traced, list[ArrayLeaf]]:
    """Returns the traced program and its arrays, by whose digest a checkpoint knows its run."""
    arrays, structure = split_arrays(args)
    return _trace_program(function, structure, arrays), arrays


def clear() -> None:
    """Empties the cache of programs."""
    with _cache_lock:
        _programs.clear()
