"""Every interface of JAX and NumPyro that the package uses and that they do not promise to keep.

No other module may use one. If a release drops one, there is a fallback that gives the same
numbers, or an error that names it.
"""

# ruff: noqa: F401

import importlib
import operator
from collections.abc import Hashable, Mapping
from typing import Any

import jax
import numpyro
from numpyro.distributions import Distribution, MaskedDistribution
from numpyro.distributions.transforms import Transform


def _lacking(name: object) -> ImportError:
    return ImportError(
        f"jaxssm needs an interface that JAX {jax.__version__} with NumPyro {numpyro.__version__} "
        f"does not have: {name}. Upgrade jaxssm, or install earlier releases of those."
    )


try:
    from jax.core import Tracer, eval_context
    from jax.extend.core import (
        ClosedJaxpr,
        Jaxpr,
        Literal,
        Primitive,
        get_opaque_trace_state,
        jaxpr_as_fun,
    )
    from jax.extend.mlir import ir
    from jax.interpreters.batching import primitive_batchers
    from jax.interpreters.mlir import lower_fun, register_lowering
    from numpyro.infer.gibbs import GIBBS_SITES_KWARG, with_conditioning
    from numpyro.infer.hmc_util import (
        IntegratorState,
        build_tree,
        dual_averaging,
        euclidean_kinetic_energy,
        velocity_verlet,
    )
    from numpyro.util import is_prng_key
except ImportError as error:
    raise _lacking(error) from error


def _require(module: str, name: str) -> Any:
    try:
        return operator.attrgetter(name)(importlib.import_module(module))
    except (ImportError, AttributeError):
        raise _lacking(f"{module}.{name}") from None


def coordinator_client() -> Any:
    """Of the store that the processes of `jax.distributed` share."""
    return _require("jax._src.distributed", "global_state.client")


def active_handlers() -> list[numpyro.primitives.Messenger]:
    """The handlers and plates of NumPyro that are in force."""
    return _require("numpyro.primitives", "_PYRO_STACK")


def mask_of(distribution: MaskedDistribution) -> bool | jax.Array:
    if not hasattr(distribution, "_mask"):
        raise _lacking("MaskedDistribution._mask")
    return distribution._mask


def attributes_of(instance: object) -> dict[str, Any]:
    """Of a distribution, transform or constraint, without a transform's cache of its inverse."""
    attributes = dict(vars(instance))
    if isinstance(instance, Transform) and not hasattr(attributes.get("_inv"), "domain"):
        attributes["_inv"] = None
    return attributes


def data_fields(kind: type[Distribution]) -> tuple[str, ...]:
    """The attributes that NumPyro takes for arrays."""
    if not hasattr(kind, "gather_pytree_data_fields"):
        raise _lacking("Distribution.gather_pytree_data_fields")
    return kind.gather_pytree_data_fields()


def trace_settings() -> Hashable:
    """The settings on which JAX keys its own traces or, failing that, all of its options."""
    try:
        return _require("jax._src.config", "trace_context")()
    except ImportError:
        return repr(jax.config.values), jax.sharding.get_abstract_mesh()


def bind(primitive: Primitive, params: Mapping[str, Any], *operands: Any) -> Any:
    """Applies an operation of a jaxpr."""
    return primitive.bind(*operands, **primitive.get_bind_params(params))


def rule_parts(params: Mapping[str, Any]) -> tuple[object, ...] | None:
    """The functions and static arguments that make up the rule of a `custom_jvp_call`. None if it
    has been transformed, as by `vmap`, or if JAX keeps them elsewhere."""

    def closure(function: Any) -> dict[str, Any]:
        cells = (cell.cell_contents for cell in function.__closure__)
        return dict(zip(function.__code__.co_freevars, cells, strict=True))

    try:
        rule = closure(closure(params["jvp_jaxpr_fun"].f)["fn"])["jvp"]
        steps = {step.__name__: arguments for step, arguments in rule.transforms}
        statics = [wrapped.val for wrapped in steps.pop("_prepend_static_args", [()])[0]]
        if list(steps) != ["_flatten_jvp"]:
            return None
        by_argument = rule.f.__code__.co_qualname == "custom_jvp.defjvps.<locals>.jvp"
        return *(closure(rule.f)["jvps"] if by_argument else [rule.f]), *statics
    except (AttributeError, KeyError, TypeError, ValueError):
        return None


def trace_rule(params: Mapping[str, Any]) -> tuple[Jaxpr, list[Any]]:
    """The rule of a `custom_jvp_call`, and the arrays that it closes over. JAX keeps this trace,
    and differentiates by it."""
    count = len(params["call_jaxpr"].in_avals) - params["num_consts"]
    jaxpr, constants, _ = params["jvp_jaxpr_fun"].call_wrapped(*[False] * count)
    return jaxpr, constants
