"""A `jax.lax.platform_dependent` that traces the branch for other devices only if it is compiled.

JAX's own traces both branches, and tracing the scans takes longer than compiling and running the
kernel that replaces them.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import jax
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec

from jaxssm.native.axes import is_in_shard_map, with_shared_axes
from jaxssm.native.promotion import standard_promotion
from jaxssm.unstable import Primitive, ir, lower_fun, primitive_batchers, register_lowering

if TYPE_CHECKING:
    from jaxssm.unstable import ShapedArray

T = TypeVar("T")

# A branch that takes and returns the leaves of its pytrees.
FlatBranch: TypeAlias = Callable[..., list[Array]]

_primitive = Primitive("jaxssm_by_platform")
_primitive.multiple_results = True


def call_by_platform(cpu: Callable[..., T], other: Callable[..., T], *args: object) -> T:
    """Calls `cpu(*args)` in a program compiled for a CPU, and `other(*args)` in any other.

    The two functions must give the same result, and may close over no array. The call has no
    derivative. Within them, no array is marked as varying along an axis of a `shard_map`.
    """
    leaves, structure = jax.tree.flatten(with_shared_axes(args))
    output_structures = []  # A branch records its own when it is traced.

    def flatten_branch(function: Callable[..., T]) -> FlatBranch:
        @standard_promotion()
        def call(*leaves: Array) -> list[Array]:
            output = function(*jax.tree.unflatten(structure, leaves))
            output_leaves, output_structure = jax.tree.flatten(output)
            output_structures.append(output_structure)
            return output_leaves

        return call

    outputs = _bind(leaves, flatten_branch(cpu), flatten_branch(other))
    return jax.tree.unflatten(output_structures[0], outputs)


def _bind(leaves: Sequence[Array], cpu: FlatBranch, other: FlatBranch) -> list[Array]:
    """Applies the primitive. The types of its results come from tracing the CPU's branch alone."""
    if not is_in_shard_map():
        output_types = tuple(jax.make_jaxpr(cpu)(*leaves).out_avals)
    else:
        # The branch is traced without the mesh axes, and its results get those of its inputs.
        input_types = list(map(jax.typeof, leaves))
        unmapped_inputs = [
            jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in input_types
        ]
        replicated = NamedSharding(jax.sharding.get_abstract_mesh(), PartitionSpec())
        output_types = tuple(
            output.update(sharding=replicated, manual_axis_type=input_types[0].manual_axis_type)
            for output in jax.make_jaxpr(cpu)(*unmapped_inputs).out_avals
        )
    return _primitive.bind(*leaves, cpu=cpu, other=other, types=output_types)


def _add_batch_axis(
    leaves: Sequence[Array],
    batch_axes: Sequence[int | None],
    *,
    cpu: FlatBranch,
    other: FlatBranch,
    types: object,
) -> tuple[list[Array], list[int]]:
    """Serves `vmap`, by mapping both branches."""
    outputs = _bind(leaves, jax.vmap(cpu, tuple(batch_axes)), jax.vmap(other, tuple(batch_axes)))
    return outputs, [0] * len(outputs)


def _drop_mesh_axes(array_type: "ShapedArray") -> "ShapedArray":
    no_axes = type(array_type.manual_axis_type)()
    return array_type.update(manual_axis_type=no_axes)


def _make_lowering(branch_name: str) -> Callable[..., Sequence[ir.Value]]:
    """Returns the rule that compiles the primitive to its branch "cpu" or "other"."""

    def lower(context: Any, *operands: ir.Value, **params: FlatBranch) -> Sequence[ir.Value]:
        context = context.replace(
            avals_in=list(map(_drop_mesh_axes, context.avals_in)),
            avals_out=list(map(_drop_mesh_axes, context.avals_out)),
        )
        return lower_fun(params[branch_name], multiple_results=True)(context, *operands)

    return lower


_primitive.def_impl(
    lambda *leaves, cpu, other, types: jax.lax.platform_dependent(*leaves, cpu=cpu, default=other)
)
_primitive.def_abstract_eval(lambda *leaves, cpu, other, types: list(types))
primitive_batchers[_primitive] = _add_batch_axis
register_lowering(_primitive, _make_lowering("cpu"), platform="cpu")
register_lowering(_primitive, _make_lowering("other"))
