"""A call of a kernel, as a JAX primitive that XLA can split along its batch axes."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec

from jaxssm.unstable import Primitive, ir, lower_fun, primitive_batchers, register_lowering

_primitive = Primitive("jaxssm_kernel")
_primitive.multiple_results = True


def call(
    kernel: str, shapes: Sequence[tuple[int, ...]], *arrays: Array, option: int = 0
) -> Sequence[Array]:
    """Runs a kernel whose results have these shapes and the type of the first array."""
    return _primitive.bind(*arrays, kernel=kernel, shapes=tuple(shapes), option=int(option), rank=0)


def _types(*arrays: Any, shapes: Sequence[tuple[int, ...]], rank: int, **_: Any) -> list[Any]:
    """The first `rank` axes are a batch, in which an array has length one if all members share
    it."""
    batch, first = np.broadcast_shapes(*(own.shape[:rank] for own in arrays)), arrays[0]
    meshes = [own.sharding.mesh for own in arrays if not own.sharding.mesh.empty]
    places = [
        next((a.sharding.spec[i] for a in arrays if a.sharding.spec[i]), None) for i in range(rank)
    ]
    sharding = NamedSharding((*meshes, first.sharding.mesh)[0], PartitionSpec(*places))
    return [
        first.update(shape=(*batch, *shape), sharding=sharding, weak_type=False) for shape in shapes
    ]


def _batch(arrays: Sequence[Array], places: Sequence[Any], *, rank: int, **params: Any) -> tuple:
    moved = (
        x[None] if at is None else jnp.moveaxis(x, at, 0)
        for x, at in zip(arrays, places, strict=True)
    )
    results = _primitive.bind(*moved, rank=rank + 1, **params)
    return results, [0] * len(results)


def _sharding_rule(inputs: Sequence[Any], outputs: Sequence[Any], rank: int) -> Any:
    """Shardy's: the batch axes go together, and every other axis must be whole on each device."""
    sizes = list(outputs[0].shape[:rank])

    def name(factor: int) -> str:
        return chr(ord("i") + factor) if factor < 18 else f"z_{factor - 17}"

    def factors(array: Any) -> str:
        own = [*range(rank), *range(len(sizes), len(sizes) + array.ndim - rank)]
        sizes.extend(array.shape[rank:])
        return f"[{', '.join(map(name, own))}]"

    left, right = (", ".join(map(factors, arrays)) for arrays in (inputs, outputs))
    lengths = ", ".join(f"{name(factor)}={size}" for factor, size in enumerate(sizes))
    whole = ", ".join(map(name, range(rank, len(sizes))))
    return ir.Attribute.parse(
        f"#sdy.op_sharding_rule<({left})->({right}) {{{lengths}}} need_replication={{{whole}}}, "
        f"custom>"
    )


def _lower(context: Any, *operands: Any, **params: Any) -> Any:
    kernel, option, rank, more = params["kernel"], params["option"], params["rank"], {}
    if rank and getattr(context.module_context.axis_context, "num_devices", 1) > 1:
        batch = context.avals_out[0].shape[:rank]
        if any(
            own.shape[:rank] != batch for own in context.avals_in
        ):  # XLA splits only whole ones.

            def spread(*arrays: Array) -> Sequence[Array]:
                whole = (jnp.broadcast_to(x, (*batch, *x.shape[rank:])) for x in arrays)
                return _primitive.bind(*whole, **params)

            return lower_fun(spread, multiple_results=True)(context, *operands)
        more["sdy.sharding_rule"] = _sharding_rule(context.avals_in, context.avals_out, rank)
        more["mhlo.frontend_attributes"] = ir.DictAttr.get(
            {"num_batch_dims": ir.StringAttr.get(str(rank))}
        )
    rule = jax.ffi.ffi_lowering(f"jaxssm_{kernel}", extra_attributes=more or None)
    return rule(context, *operands, option=np.int32(option))


def _eagerly(*arrays: Array, **params: Any) -> Sequence[Array]:
    with jax.disable_jit(False):
        return jax.jit(lambda *own: _primitive.bind(*own, **params))(*arrays)


_primitive.def_impl(_eagerly)
_primitive.def_abstract_eval(_types)
primitive_batchers[_primitive] = _batch
register_lowering(_primitive, _lower)
