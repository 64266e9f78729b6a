"""Every interface of JAX and NumPyro that the package uses and that they do not promise to keep.

No other module may use one. If a release drops one, there is a fallback that gives the same
numbers, or an error that names it.
"""

# ruff: noqa: F401

import importlib
import operator
from collections.abc import Callable, Hashable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpyro
from numpyro.distributions import Distribution, MaskedDistribution
from numpyro.distributions.transforms import Transform

if TYPE_CHECKING:
    from jax.core import ShapedArray


def _missing_interface_error(name: object) -> ImportError:
    return ImportError(
        f"jaxssm needs an interface that JAX {jax.__version__} with NumPyro {numpyro.__version__} "
        f"does not have: {name}. Upgrade jaxssm, or install earlier releases of JAX and NumPyro."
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
    raise _missing_interface_error(error) from error


def _require(module: str, name: str) -> Any:
    """Returns a module's attribute, whose name may be dotted, or raises an error that names it."""
    try:
        return operator.attrgetter(name)(importlib.import_module(module))
    except (ImportError, AttributeError):
        raise _missing_interface_error(f"{module}.{name}") from None


def coordinator_client() -> Any:
    """Returns the client of the key-value store that the processes of `jax.distributed` share."""
    return _require("jax._src.distributed", "global_state.client")


def active_handlers() -> list[numpyro.primitives.Messenger]:
    """Returns the handlers and plates of NumPyro that are in force."""
    return _require("numpyro.primitives", "_PYRO_STACK")


def mask_of(distribution: MaskedDistribution) -> bool | jax.Array:
    """Returns the mask that was given to `Distribution.mask`."""
    if not hasattr(distribution, "_mask"):
        raise _missing_interface_error("MaskedDistribution._mask")
    return distribution._mask


def attributes_of(instance: object) -> dict[str, Any]:
    """Returns the attributes of a distribution, transform or constraint, by name.

    A transform's cached reference to its inverse is replaced by None.
    """
    attributes = dict(vars(instance))
    if isinstance(instance, Transform) and not hasattr(attributes.get("_inv"), "domain"):
        attributes["_inv"] = None
    return attributes


def data_fields(distribution_class: type[Distribution]) -> tuple[str, ...]:
    """Returns the names of the attributes that NumPyro treats as arrays."""
    if not hasattr(distribution_class, "gather_pytree_data_fields"):
        raise _missing_interface_error("Distribution.gather_pytree_data_fields")
    return distribution_class.gather_pytree_data_fields()


def trace_settings() -> Hashable:
    """Returns the settings on which JAX keys its traces or, failing that, all its options."""
    try:
        return _require("jax._src.config", "trace_context")()
    except ImportError:
        return repr(jax.config.values), jax.sharding.get_abstract_mesh()


def bind(primitive: Primitive, params: Mapping[str, Any], *operands: object) -> Any:
    """Applies one operation of a jaxpr, and returns its result or the list of its results."""
    return primitive.bind(*operands, **primitive.get_bind_params(params))


def rule_parts(params: Mapping[str, Any]) -> tuple[object, ...] | None:
    """Returns the functions and static arguments that make up the rule of a `custom_jvp_call`.

    Returns None if the rule has been transformed, as by `vmap`, or if JAX keeps them elsewhere.
    """

    def read_closure(function: Callable[..., object]) -> dict[str, Any]:
        contents = [cell.cell_contents for cell in function.__closure__ or ()]
        return dict(zip(function.__code__.co_freevars, contents, strict=True))

    try:
        tracing_function = read_closure(params["jvp_jaxpr_fun"].f)["fn"]
        rule = read_closure(tracing_function)["jvp"]
        transforms = {transform.__name__: arguments for transform, arguments in rule.transforms}
        wrapped_static_args = transforms.pop("_prepend_static_args", [()])[0]
        static_args = [wrapper.val for wrapper in wrapped_static_args]
        if list(transforms) != ["_flatten_jvp"]:
            return None
        has_rule_per_argument = rule.f.__code__.co_qualname == "custom_jvp.defjvps.<locals>.jvp"
        functions = read_closure(rule.f)["jvps"] if has_rule_per_argument else [rule.f]
        return *functions, *static_args
    except (AttributeError, KeyError, TypeError, ValueError):
        return None


def trace_jvp_rule(params: Mapping[str, Any]) -> tuple[Jaxpr, list[jax.Array]]:
    """Returns the traced rule of a `custom_jvp_call`, and the arrays that it closes over.

    JAX keeps this trace, and differentiates by it.
    """
    num_arguments = len(params["call_jaxpr"].in_avals) - params["num_consts"]
    jaxpr, constants, _ = params["jvp_jaxpr_fun"].call_wrapped(*[False] * num_arguments)
    return jaxpr, constants
