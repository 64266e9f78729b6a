"""`jax.lax.platform_dependent`, tracing the branch for other devices only if it is compiled.

Tracing the scans takes longer than compiling and running the kernel that replaces them.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec

from jaxssm.native.axes import alike, is_mapped
from jaxssm.native.promotion import standard_promotion
from jaxssm.unstable import Primitive, lower_fun, primitive_batchers, register_lowering

T = TypeVar("T")
Flat = Callable[..., list[Array]]

_primitive = Primitive("jaxssm_by_platform")
_primitive.multiple_results = True


def by_platform(cpu: Callable[..., T], other: Callable[..., T], *args: Any) -> T:
    """Calls one of two functions that give the same result. They may close over no array, and
    the call has no derivative. Within them, no array differs along an axis of a `shard_map`."""
    leaves, structure = jax.tree.flatten(alike(args))
    results = []

    def flat(function: Callable[..., T]) -> Flat:
        @standard_promotion()
        def call(*leaves: Array) -> list[Array]:
            result, shape = jax.tree.flatten(function(*jax.tree.unflatten(structure, leaves)))
            results.append(shape)
            return result

        return call

    outputs = _bind(leaves, flat(cpu), flat(other))
    return jax.tree.unflatten(results[0], outputs)


def _unmapped(own: Any) -> Any:
    return own.update(manual_axis_type=type(own.manual_axis_type)())


def _bind(leaves: Sequence[Array], cpu: Flat, other: Flat) -> list[Array]:
    if not is_mapped():
        types = tuple(jax.make_jaxpr(cpu)(*leaves).out_avals)
    else:
        given = list(map(jax.typeof, leaves))
        plain = (jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in given)
        whole = NamedSharding(jax.sharding.get_abstract_mesh(), PartitionSpec())
        types = tuple(
            own.update(sharding=whole, manual_axis_type=given[0].manual_axis_type)
            for own in jax.make_jaxpr(cpu)(*plain).out_avals
        )
    return _primitive.bind(*leaves, cpu=cpu, other=other, types=types)


def _batch(
    leaves: Sequence[Array], axes: Sequence[int | None], *, cpu: Flat, other: Flat, types: Any
) -> tuple[list[Array], list[int]]:
    outputs = _bind(leaves, jax.vmap(cpu, tuple(axes)), jax.vmap(other, tuple(axes)))
    return outputs, [0] * len(outputs)


def _lowering(branch: str) -> Callable[..., Any]:
    def lower(context: Any, *operands: Any, **params: Any) -> Any:
        plain = {k: list(map(_unmapped, getattr(context, k))) for k in ("avals_in", "avals_out")}
        context = context.replace(**plain)
        return lower_fun(params[branch], multiple_results=True)(context, *operands)

    return lower


_primitive.def_impl(
    lambda *leaves, cpu, other, types: jax.lax.platform_dependent(*leaves, cpu=cpu, default=other)
)
_primitive.def_abstract_eval(lambda *leaves, cpu, other, types: list(types))
primitive_batchers[_primitive] = _batch
register_lowering(_primitive, _lowering("cpu"), platform="cpu")
register_lowering(_primitive, _lowering("other"))
