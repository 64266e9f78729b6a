"""JAX's loops, branches and gradients, in versions that also work inside `shard_map`.

Inside a `shard_map`, an array's type includes the mesh axes along which it varies from device to
device. A loop must end with the types that it began with, two branches must return the same types,
and a kernel's results must be given theirs. The functions here see to that, and outside a
`shard_map` they just call JAX's. Code that may run inside one must use these in place of JAX's.
"""

from collections.abc import Callable
from typing import TypeAlias, TypeVar

import jax
from jax import Array
from jax.typing import ArrayLike

from jaxssm.aliases import PyTree

T = TypeVar("T")
Carry = TypeVar("Carry")
Output = TypeVar("Output")

# The names of some axes of a device mesh.
MeshAxes: TypeAlias = frozenset[str]


def is_in_shard_map() -> bool:
    """Returns whether the caller is being traced inside a `shard_map`."""
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def find_varying_axes(tree: object) -> MeshAxes:
    """Returns the mesh axes along which any array of a pytree varies."""
    arrays = [leaf for leaf in jax.tree.leaves(tree) if hasattr(leaf, "dtype")]
    return frozenset().union(*(jax.typeof(array).manual_axis_type.varying for array in arrays))


def mark_varying(tree: T, axes: MeshAxes) -> T:
    """Returns the pytree with each of its arrays marked as varying along these axes too."""

    def mark(array: Array) -> Array:
        missing_axes = axes - find_varying_axes(array)
        if not missing_axes:
            return array
        return jax.lax.pcast(array, tuple(sorted(missing_axes)), to="varying")

    return jax.tree.map(mark, tree) if axes else tree


def with_shared_axes(tree: T, *other_trees: object) -> T:
    """Returns `tree` with each array marked as varying along every axis that any argument does."""
    if not is_in_shard_map():
        return tree
    return mark_varying(tree, find_varying_axes((tree, other_trees)))


def _trace_axes(function: Callable[..., object], *args: object) -> MeshAxes:
    """Returns the axes along which a call's arguments, results or closed-over arrays vary."""
    program = jax.make_jaxpr(lambda *args: function(*args))(*args)
    input_types = [var.aval for var in (*program.jaxpr.constvars, *program.jaxpr.invars)]
    array_types = (*input_types, *program.out_avals)
    return frozenset().union(*(array_type.manual_axis_type.varying for array_type in array_types))


def scan(
    step: Callable[[Carry, PyTree], tuple[Carry, object]],
    carry: Carry,
    xs: object,
    reverse: bool = False,
    unroll: int = 1,
) -> tuple[Carry, PyTree]:
    """Runs `jax.lax.scan`, and returns the last carry and the stacked outputs."""
    if not is_in_shard_map():
        return jax.lax.scan(step, carry, xs, reverse=reverse, unroll=unroll)

    def make_example_row(array: Array) -> Array:
        return mark_varying(
            jax.numpy.zeros_like(array, shape=array.shape[1:]), find_varying_axes(array)
        )

    axes = _trace_axes(step, carry, jax.tree.map(make_example_row, xs))

    def step_and_mark(carry: Carry, x: object) -> tuple[Carry, object]:
        carry, output = step(carry, x)
        return mark_varying(carry, axes), output

    return jax.lax.scan(
        step_and_mark, mark_varying(carry, axes), xs, reverse=reverse, unroll=unroll
    )


def while_loop(
    should_continue: Callable[[Carry], ArrayLike], body: Callable[[Carry], Carry], state: Carry
) -> Carry:
    """Runs `jax.lax.while_loop`, and returns the last state."""
    if not is_in_shard_map():
        return jax.lax.while_loop(should_continue, body, state)
    axes = _trace_axes(lambda state: (should_continue(state), body(state)), state)
    return jax.lax.while_loop(
        should_continue, lambda state: mark_varying(body(state), axes), mark_varying(state, axes)
    )


def fori_loop(
    lower: ArrayLike, upper: ArrayLike, body: Callable[[Array, Carry], Carry], state: Carry
) -> Carry:
    """Runs `jax.lax.fori_loop`, and returns the last state."""
    if not is_in_shard_map():
        return jax.lax.fori_loop(lower, upper, body, state)
    axes = _trace_axes(body, lower, state) | find_varying_axes(upper)
    return jax.lax.fori_loop(
        lower, upper, lambda i, state: mark_varying(body(i, state), axes), mark_varying(state, axes)
    )


def cond(
    flag: ArrayLike, if_true: Callable[[], T], if_false: Callable[[], T], unbatched: bool = False
) -> T:
    """Runs `jax.lax.cond`. With `unbatched`, the caller promises that no `vmap` batches `flag`."""
    if not is_in_shard_map():
        return jax.lax.cond(flag, if_true, if_false)
    if find_varying_axes(flag) and not unbatched:
        # `vmap` would run both branches too, but would first give their operands the axes of the
        # flag, for which they were not traced.
        return jax.tree.map(lambda a, b: jax.numpy.where(flag, a, b), if_true(), if_false())
    axes = _trace_axes(if_true) | _trace_axes(if_false) | find_varying_axes(flag)
    return jax.lax.cond(
        flag, lambda: mark_varying(if_true(), axes), lambda: mark_varying(if_false(), axes)
    )


def _mark_for_gradient(function: Callable[..., object], x: T, *args: object) -> T:
    """Returns x marked as varying along every axis that `function(x, *args)` involves.

    If x were the same on all devices, JAX would sum the gradient in x over those devices.
    """
    if not is_in_shard_map():
        return x
    return mark_varying(x, _trace_axes(function, x, *args))


def value_and_grad(
    function: Callable[..., object], has_aux: bool = False
) -> Callable[..., tuple[PyTree, PyTree]]:
    """Returns `jax.value_and_grad(function)`, with a separate gradient on each device."""
    differentiate = jax.value_and_grad(function, has_aux=has_aux)
    return lambda x, *args: differentiate(_mark_for_gradient(function, x, *args), *args)


def grad(function: Callable[..., object]) -> Callable[..., PyTree]:
    """Returns `jax.grad(function)`, with a separate gradient on each device."""

    def compute_gradient(*args: object) -> object:
        _, gradient = value_and_grad(function)(*args)
        return gradient

    return compute_gradient


def vjp(function: Callable[..., Output], x: T) -> tuple[Output, Callable[..., tuple[T]]]:
    """Returns `function(x)`, and the map from a gradient in that to the gradient in x."""
    output, pull_back = jax.vjp(function, _mark_for_gradient(function, x))
    return output, lambda cotangent: pull_back(with_shared_axes(cotangent, output))


def apply_transpose(function: Callable[..., object], example_input: T, cotangent: object) -> T:
    """Applies the transpose of a linear function to `cotangent`.

    `example_input` gives the shapes and types of the function's input, and so of the result.
    """
    example_input = with_shared_axes(_mark_for_gradient(function, example_input), cotangent)
    transpose = jax.linear_transpose(function, example_input)
    (image,) = transpose(with_shared_axes(cotangent, example_input))
    return image


def with_auto_sharding(function: Callable[..., T], args: tuple[object, ...]) -> T:
    """Returns `function(*args)`, for a function that pays no heed to how arrays are sharded.

    Inside a `shard_map`, all the arrays are marked as varying along the same axes. If the type of
    some array says how it is sharded, XLA is left to place the arrays instead.
    """
    leaves, structure = jax.tree.flatten(args)
    array_indices = [i for i, leaf in enumerate(leaves) if isinstance(leaf, Array)]

    def call_with_arrays(*arrays: Array) -> T:
        new_leaves = list(leaves)
        for i, array in zip(array_indices, with_shared_axes(arrays), strict=True):
            new_leaves[i] = array
        return function(*jax.tree.unflatten(structure, new_leaves))

    arrays = [leaves[i] for i in array_indices]
    meshes = [jax.typeof(array).sharding.mesh for array in arrays]
    explicit_meshes = [mesh for mesh in meshes if mesh.explicit_axes]
    if not explicit_meshes:
        return call_with_arrays(*arrays) if is_in_shard_map() else function(*args)
    mesh = explicit_meshes[0]
    replicated = jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec())
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(call_with_arrays, out_sharding=replicated)(*arrays)
