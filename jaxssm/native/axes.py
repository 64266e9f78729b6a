"""Keeps track of the axes of a `shard_map` along which arrays differ.

JAX makes that part of an array's type. A loop must end with the types that it began with, and a
kernel's results must be given theirs. These loops, branches and gradients are JAX's, with that
seen to. The library uses no others.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

T = TypeVar("T")


def is_mapped() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def axes_of(tree: Any) -> frozenset:
    leaves = (leaf for leaf in jax.tree.leaves(tree) if hasattr(leaf, "dtype"))
    return frozenset().union(*(jax.typeof(leaf).manual_axis_type.varying for leaf in leaves))


def varying(tree: T, axes: frozenset) -> T:
    """The arrays of a pytree, marked as differing along these axes too."""

    def cast(leaf: Any) -> Any:
        more = axes - axes_of(leaf)
        return jax.lax.pcast(leaf, tuple(sorted(more)), to="varying") if more else leaf

    return jax.tree.map(cast, tree) if axes else tree


def alike(tree: T, *others: Any) -> T:
    """The arrays of a pytree, all differing along every axis that one of them, or another, does."""
    return varying(tree, axes_of((tree, others))) if is_mapped() else tree


def _axes_within(function: Callable[..., Any], *args: Any) -> frozenset:
    """Of the arguments, and of all that the function closes over."""
    program = jax.make_jaxpr(lambda *args: function(*args))(*args)
    types = [var.aval for var in (*program.jaxpr.constvars, *program.jaxpr.invars)]
    return frozenset().union(
        *(own.manual_axis_type.varying for own in (*types, *program.out_avals))
    )


def scan(
    step: Callable[[T, Any], tuple[T, Any]],
    carry: T,
    xs: Any,
    reverse: bool = False,
    unroll: int = 1,
) -> tuple[T, Any]:
    if not is_mapped():
        return jax.lax.scan(step, carry, xs, reverse=reverse, unroll=unroll)
    first = jax.tree.map(
        lambda x: varying(jax.numpy.zeros_like(x, shape=x.shape[1:]), axes_of(x)), xs
    )
    axes = _axes_within(step, carry, first)

    def marked(carry: T, x: Any) -> tuple[T, Any]:
        carry, result = step(carry, x)
        return varying(carry, axes), result

    return jax.lax.scan(marked, varying(carry, axes), xs, reverse=reverse, unroll=unroll)


def while_loop(going: Callable[[T], Any], body: Callable[[T], T], state: T) -> T:
    if not is_mapped():
        return jax.lax.while_loop(going, body, state)
    axes = _axes_within(lambda state: (going(state), body(state)), state)
    return jax.lax.while_loop(going, lambda own: varying(body(own), axes), varying(state, axes))


def fori_loop(lower: Any, upper: Any, body: Callable[[Any, T], T], state: T) -> T:
    if not is_mapped():
        return jax.lax.fori_loop(lower, upper, body, state)
    axes = _axes_within(body, lower, state) | axes_of(upper)
    return jax.lax.fori_loop(
        lower, upper, lambda i, own: varying(body(i, own), axes), varying(state, axes)
    )


def cond(
    flag: Any, if_true: Callable[[], T], if_false: Callable[[], T], unbatched: bool = False
) -> T:
    """`unbatched` promises that no `vmap` gives the flag a batch axis."""
    if not is_mapped():
        return jax.lax.cond(flag, if_true, if_false)
    if axes_of(flag) and not unbatched:
        # `vmap` would run both too, but would first give their operands the axes of the flag, for
        # which they were not traced.
        return jax.tree.map(lambda *both: jax.numpy.where(flag, *both), if_true(), if_false())
    axes = _axes_within(if_true) | _axes_within(if_false) | axes_of(flag)
    return jax.lax.cond(flag, lambda: varying(if_true(), axes), lambda: varying(if_false(), axes))


def _own(function: Callable[..., Any], x: T, *others: Any) -> T:
    """JAX would sum the gradient in an x that is the same on all devices over those devices."""
    return varying(x, _axes_within(function, x, *others)) if is_mapped() else x


def value_and_grad(function: Callable[..., Any], has_aux: bool = False) -> Callable[..., Any]:
    both = jax.value_and_grad(function, has_aux=has_aux)
    return lambda x, *others: both(_own(function, x, *others), *others)


def grad(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *args: value_and_grad(function)(*args)[1]


def vjp(function: Callable[..., Any], x: Any) -> tuple[Any, Callable[..., Any]]:
    value, pull = jax.vjp(function, _own(function, x))
    return value, lambda slope: pull(alike(slope, value))


def transposed(function: Callable[..., Any], like: Any, values: Any) -> Any:
    """The transpose of a linear function of arrays `like` these, applied to some values."""
    like = alike(_own(function, like), values)
    return jax.linear_transpose(function, like)(alike(values, like))[0]


def typeless(function: Callable[..., T], args: tuple) -> T:
    """`function(*args)`, with the arrays alike under a `shard_map`, and with XLA left to place any
    whose type says how they are sharded."""
    leaves, structure = jax.tree.flatten(args)
    places = [i for i, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)]

    def of_arrays(*arrays: Any) -> T:
        merged = dict(enumerate(leaves)) | dict(zip(places, alike(arrays), strict=True))
        return function(*jax.tree.unflatten(structure, merged.values()))

    arrays = [leaves[i] for i in places]
    sharded = [own for own in map(jax.typeof, arrays) if own.sharding.mesh.explicit_axes]
    if not sharded:
        return of_arrays(*arrays) if is_mapped() else function(*args)
    mesh = sharded[0].sharding.mesh
    whole = jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec())
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(of_arrays, out_sharding=whole)(*arrays)
