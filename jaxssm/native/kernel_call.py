"""The call of a C++ kernel, as a JAX primitive that XLA can split along its batch axes.

The primitive has four parameters:

- `kernel`: the kernel's name, one of `loader.KERNELS`.
- `shapes`: the shapes of its results, without batch axes.
- `option`: an integer whose meaning is up to the kernel.
- `rank`: the number of leading batch axes, one for each enclosing `vmap`. Along such an axis, an
  array that all members of the batch share has length one.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec

from jaxssm.unstable import Primitive, ir, lower_fun, primitive_batchers, register_lowering

if TYPE_CHECKING:
    from jaxssm.unstable import ShapedArray

ResultShapes: TypeAlias = Sequence[tuple[int, ...]]

_primitive = Primitive("jaxssm_kernel")
_primitive.multiple_results = True


def call(kernel: str, shapes: ResultShapes, *arrays: Array, option: int = 0) -> Sequence[Array]:
    """Runs a kernel whose results have these shapes and the dtype of the first array."""
    return _primitive.bind(*arrays, kernel=kernel, shapes=tuple(shapes), option=int(option), rank=0)


def _infer_result_types(
    *inputs: "ShapedArray", shapes: ResultShapes, rank: int, **_: object
) -> list["ShapedArray"]:
    """Returns the results' types. A batch axis is sharded as in the first input that shards it."""
    batch_shape = np.broadcast_shapes(*(array.shape[:rank] for array in inputs))

    def find_mesh_axis(batch_axis: int) -> object:
        mesh_axes = (array.sharding.spec[batch_axis] for array in inputs)
        return next(filter(None, mesh_axes), None)

    meshes = [array.sharding.mesh for array in inputs if not array.sharding.mesh.empty]
    mesh = meshes[0] if meshes else inputs[0].sharding.mesh
    sharding = NamedSharding(mesh, PartitionSpec(*map(find_mesh_axis, range(rank))))
    return [
        inputs[0].update(shape=(*batch_shape, *shape), sharding=sharding, weak_type=False)
        for shape in shapes
    ]


def _add_batch_axis(
    arrays: Sequence[Array], batch_axes: Sequence[int | None], *, rank: int, **params: object
) -> tuple[Sequence[Array], list[int]]:
    """Serves `vmap`: calls the kernel with one more batch axis, in front of the others."""
    batched_arrays = [
        array[None] if axis is None else jnp.moveaxis(array, axis, 0)
        for array, axis in zip(arrays, batch_axes, strict=True)
    ]
    outputs = _primitive.bind(*batched_arrays, rank=rank + 1, **params)
    return outputs, [0] * len(outputs)


def _make_sharding_rule(
    inputs: Sequence["ShapedArray"], outputs: Sequence["ShapedArray"], rank: int
) -> ir.Attribute:
    """Returns the rule that tells Shardy, XLA's partitioner, how it may split a call.

    Shardy calls an axis a factor. All arrays share the factors of the batch axes. Every other axis
    is a factor of its own, and must be whole on each device.
    """
    factor_sizes = list(outputs[0].shape[:rank])

    def name_factor(factor: int) -> str:
        # Shardy's names run from i to z, and then z_1, z_2 and so on.
        return chr(ord("i") + factor) if factor < 18 else f"z_{factor - 17}"

    def assign_factors(array: "ShapedArray") -> str:
        first_new_factor = len(factor_sizes)
        factor_sizes.extend(array.shape[rank:])
        factors = [*range(rank), *range(first_new_factor, len(factor_sizes))]
        return f"[{', '.join(map(name_factor, factors))}]"

    input_factors = ", ".join(map(assign_factors, inputs))
    output_factors = ", ".join(map(assign_factors, outputs))
    sizes = ", ".join(f"{name_factor(factor)}={size}" for factor, size in enumerate(factor_sizes))
    unsplit_factors = ", ".join(map(name_factor, range(rank, len(factor_sizes))))
    return ir.Attribute.parse(
        f"#sdy.op_sharding_rule<({input_factors})->({output_factors}) {{{sizes}}} "
        f"need_replication={{{unsplit_factors}}}, custom>"
    )


def _lower(
    context: Any,
    *operands: ir.Value,
    kernel: str,
    shapes: ResultShapes,
    option: int,
    rank: int,
) -> Sequence[ir.Value | Sequence[ir.Value]]:
    """Emits XLA's custom call. On several devices, it also says how to split the batch."""
    attributes: dict[str, ir.Attribute] = {}
    if rank and getattr(context.module_context.axis_context, "num_devices", 1) > 1:
        batch_shape = context.avals_out[0].shape[:rank]
        has_shared_input = any(array.shape[:rank] != batch_shape for array in context.avals_in)
        if has_shared_input:
            # XLA splits a call only if every array has the whole batch.
            def broadcast_and_call(*arrays: Array) -> Sequence[Array]:
                full_arrays = [jnp.broadcast_to(x, (*batch_shape, *x.shape[rank:])) for x in arrays]
                return _primitive.bind(
                    *full_arrays, kernel=kernel, shapes=shapes, option=option, rank=rank
                )

            return lower_fun(broadcast_and_call, multiple_results=True)(context, *operands)
        attributes["sdy.sharding_rule"] = _make_sharding_rule(
            context.avals_in, context.avals_out, rank
        )
        attributes["mhlo.frontend_attributes"] = ir.DictAttr.get(
            {"num_batch_dims": ir.StringAttr.get(str(rank))}
        )
    rule = jax.ffi.ffi_lowering(f"jaxssm_{kernel}", extra_attributes=attributes or None)
    return rule(context, *operands, option=np.int32(option))


def _run_eagerly(*arrays: Array, **params: object) -> Sequence[Array]:
    """Serves a call outside `jit` by compiling it, since only a compiled program runs a kernel."""
    with jax.disable_jit(False):
        return jax.jit(lambda *arrays: _primitive.bind(*arrays, **params))(*arrays)


_primitive.def_impl(_run_eagerly)
_primitive.def_abstract_eval(_infer_result_types)
primitive_batchers[_primitive] = _add_batch_axis
register_lowering(_primitive, _lower)
