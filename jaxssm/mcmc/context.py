"""Defines a block of a Gibbs sweep, and the `Context` through which it sees the user's model.

A site is a named `numpyro.sample` statement. The latent sites are the model's parameters, and one
observed site holds the state space model and its data.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike

from jaxssm.aliases import AnyArray, PyTree
from jaxssm.distributions import StateSpace
from jaxssm.inference.checks import as_flag
from jaxssm.mcmc import joint_density
from jaxssm.mcmc.chains import Count
from jaxssm.mcmc.joint_density import Term
from jaxssm.mcmc.sites import ModelFunction, Trace, choose_site, state_space_at, trace_at
from jaxssm.precision.restriction import Rejections
from jaxssm.spec.kinds import AnyModel, linear_part, linear_system
from jaxssm.spec.non_gaussian import NonGaussian, observation_signal, observation_terms
from jaxssm.spec.system import System

# The values of a model's latent sites, by name.
SiteValues: TypeAlias = dict[str, Array]
# A truth value that may be traced.
Flag: TypeAlias = bool | np.bool_ | AnyArray


class NumPyroProgram(NamedTuple):
    """A NumPyro model function with its arguments, and what is known about it beforehand.

    Attributes:
        site: the name of the `StateSpace` site, if there are several.
        partial_rows: the indices of the rows of y that are partly observed. By default they are
            read from y, and every row of a traced y counts as partly observed.
        banded: whether a `NonGaussian` is approximated by the banded precision of its states, and
            not by the Kalman filter.
        has_independent_priors: whether no prior depends on another site, and the density has no
            other terms.
    """

    model: ModelFunction
    args: tuple
    kwargs: Mapping[str, object]
    site: str | None = None
    partial_rows: AnyArray | None = None
    banded: bool = False
    has_independent_priors: bool = False


class Latent(NamedTuple):
    """The states, and the auxiliary variables that blocks condition on along with them.

    Attributes:
        states: (T, m).
        filled: (T, n), draws of the missing values in the partly observed rows of y.
        rejections: for a `Restricted` model, the draws that fell outside its region.
        reference: for a `NonGaussian`, the signal at which the search for the mode starts.
    """

    states: Array
    filled: Array | None = None
    rejections: Rejections | None = None
    reference: Array | None = None


@dataclasses.dataclass(frozen=True)
class Context:
    """A NumPyro model at the present values of its sites.

    Attributes:
        latent: None while the states are integrated out.
        iteration: the number of sweeps so far, warm-up included.
        memo: results that blocks share, which are dropped when the values change.
    """

    program: NumPyroProgram
    values: SiteValues
    latent: Latent | None = None
    iteration: Count = 0
    num_warmup: Count = 0
    memo: dict[str, object] = dataclasses.field(default_factory=dict)

    def with_values(self, changes: SiteValues) -> "Context":
        """Returns the context in which some sites have other values."""
        if not changes:
            return self
        return dataclasses.replace(self, values=self.values | changes, memo={})

    def with_latent(self, latent: Latent | None) -> "Context":
        """Returns the context with other states, or with None if they are integrated out."""
        return dataclasses.replace(self, latent=latent)

    def require_latent(self) -> Latent:
        """Returns `latent`, which a sweep provides to every block that conditions on the states."""
        assert self.latent is not None, "The states are integrated out here."
        return self.latent

    @property
    def states(self) -> Array:
        """The present states, (T, m)."""
        return self.require_latent().states

    @property
    def is_warmup(self) -> Flag:
        return self.iteration < self.num_warmup

    @functools.cached_property
    def trace(self) -> Trace:
        """All sites of the model, by name, at the present values."""
        return trace_at(self.program.model, self.values, self.program.args, self.program.kwargs)

    @property
    def site(self) -> str:
        """The name of the observed `StateSpace` site."""
        return choose_site(self.trace, self.program.site)

    @property
    def distribution(self) -> StateSpace:
        return state_space_at(self.trace, self.site)

    @property
    def model(self) -> AnyModel:
        return self.distribution.model

    @property
    def y(self) -> AnyArray:
        """The data, (T, n). They are a NumPy array unless they are traced."""
        return self.distribution._as_event(self.trace[self.site]["value"])

    @functools.cached_property
    def system(self) -> System:
        """The arrays of the model's linear Gaussian part."""
        return linear_system(self.model, self.y)

    def filled_system(self) -> System:
        """Returns the system with the gaps in its partly observed rows filled by their draws."""
        filled_values = self.require_latent().filled
        if filled_values is None:
            return self.system
        is_missing = jnp.isnan(self.system.y)
        is_gap = is_missing & ~is_missing.all(axis=1, keepdims=True)
        return dataclasses.replace(self.system, y=jnp.where(is_gap, filled_values, self.system.y))

    def terms(self, include_start: bool = True) -> list[Term]:
        """Returns the Gaussian terms of the density of the data and the states.

        That of the observations comes first. That of the first state, if included, comes last.
        """
        system = self.filled_system()
        states = self.states
        rejections = self.require_latent().rejections
        state_errors = joint_density.state_errors(system, states)
        terms = [joint_density.observation_term(system, states)]
        terms += joint_density.state_terms(linear_part(self.model), system, state_errors)
        if rejections is not None:
            terms.append(joint_density.rejection_term(system, states, rejections))
        start_term = joint_density.start_term(system, states)
        return [*terms, start_term] if include_start else terms

    def deviance_parts(self) -> Array:
        """Returns −2 log p(y, states) less a constant, in two parts that sum to it.

        The first is the log-determinants. The second is the sums of squares, together with the
        observations' whole deviance if they are not Gaussian.
        """
        gaussian_terms = self.terms()
        parts = jnp.zeros(2, self.system.y.dtype)
        for term in gaussian_terms:
            parts = parts + term.deviance_parts()
        model = self.model
        if isinstance(model, NonGaussian):
            y = jnp.asarray(self.y)
            log_densities = observation_terms(model, y, observation_signal(model, y, self.states))
            return parts.at[1].add(-2 * jnp.sum(log_densities))
        return parts

    def log_prior(self, moving_sites: Sequence[str] | None = None) -> Array:
        """Returns the log-density of every site but the state space one.

        Args:
            moving_sites: if given, terms that cannot depend on these sites may be left out.
        """
        is_independent = self.program.has_independent_priors
        total = jnp.zeros((), self.system.y.dtype)
        for name, site in self.trace.items():
            is_constant = is_independent and moving_sites is not None and name not in moving_sites
            if site["type"] != "sample" or name == self.site or is_constant:
                continue
            scale = 1 if site["scale"] is None else site["scale"]
            total += jnp.sum(scale * site["fn"].log_prob(site["value"]))
            if is_independent:
                continue
            # If the support has bounds, another site may have moved them past this one's value.
            support = site["fn"].support
            if jax.tree.leaves(support):
                is_in_support = site["is_observed"] or jnp.all(support(site["value"]))
                total += jnp.where(is_in_support, 0, -jnp.inf).astype(total.dtype)
        return total

    def log_density(self, given_states: bool, moving_sites: Sequence[str] | None = None) -> Array:
        """Returns the log-posterior of the sites, up to a constant.

        Args:
            given_states: whether to condition on the states, or else to integrate them out.
            moving_sites: as for `log_prior`.
        """
        if given_states:
            return self.log_prior(moving_sites) - 0.5 * jnp.sum(self.deviance_parts())
        return self.log_prior(moving_sites) + self.distribution.log_prob(self.y)

    def arrays_moved_by(self, site: str) -> set[str]:
        """Returns the names of the system's fields that depend on a site, and "region" if it does.

        It traces a derivative in the site, and computes nothing. JAX marks the tangent of an array
        that does not depend on the site as a symbolic zero, which a custom rule can see.
        """
        moved_names = set()
        probe = jax.custom_jvp(lambda arrays: 0.0)

        def note_moved_arrays(primals: tuple[dict], tangents: tuple[dict]) -> tuple[float, float]:
            (tangents_by_name,) = tangents
            for (field, *_), tangent in jax.tree.leaves_with_path(tangents_by_name):
                if not isinstance(tangent, SymbolicZero):
                    moved_names.add(field.key)
            return 0.0, 0.0

        def probe_system(value: Array) -> float:
            context = self.with_values({site: value})
            fields = vars(context.system)
            arrays = {name: array for name, array in fields.items() if isinstance(array, Array)}
            return probe(arrays | {"region": getattr(context.model, "region", None)})

        probe.defjvp(note_moved_arrays, symbolic_zeros=True)
        site_value = self.values[site]
        if jnp.issubdtype(site_value.dtype, jnp.floating):
            jax.eval_shape(lambda value: jax.jvp(probe_system, (value,), (value,)), site_value)
        return moved_names


def unwrap_prior(prior: dist.Distribution) -> dist.Distribution:
    """Returns a prior without the wrappers that `expand`, `to_event` and plates have added."""
    while isinstance(prior, dist.Independent | dist.ExpandedDistribution):
        prior = prior.base_dist
    return prior


def is_flat(prior: dist.Distribution, support: dist.constraints.Constraint) -> bool:
    """Returns whether a prior is `ImproperUniform` on this support."""
    prior_support = prior.support
    while isinstance(prior_support, dist.constraints.independent):
        prior_support = prior_support.base_constraint
    return isinstance(prior, dist.ImproperUniform) and bool(prior_support == support)


def conjugacy_error(site: str, prior: dist.Distribution, conjugate_priors: str) -> ValueError:
    """Returns the error for a site whose block cannot use its prior."""
    return ValueError(
        f"The prior of {site!r} is {type(prior).__name__}, which is not conjugate: its block needs "
        f"{conjugate_priors}. Change the prior, or leave the site to NUTS."
    )


class Update(NamedTuple):
    """The result of one step of a block.

    Attributes:
        values: the new values of the block's sites.
        memory: what the block carries to its next step, such as its tuning.
        acceptance: the probability that its proposal was accepted; None for an exact draw, and
            for NUTS.
        stale: whether the states must be drawn again, although the block was given them.
        latent: the new states, from a block that moves them itself.
        gave_up: whether a rejection loop reached its bound.
        diverging: whether a trajectory of NUTS diverged.
    """

    values: SiteValues
    memory: PyTree = ()
    acceptance: Array | None = None
    stale: bool = False
    latent: Latent | None = None
    gave_up: Flag = False
    diverging: Flag = False


class Block:
    """One step of a Gibbs sweep. It moves its sites, and leaves the posterior invariant."""

    # Whether the step conditions on the states. If not, it integrates them out.
    given_states = True

    def __init__(self, sites: str | Sequence[str]) -> None:
        self.sites = (sites,) if isinstance(sites, str) else tuple(sites)
        if not all(isinstance(site, str) for site in self.sites):
            raise TypeError(f"A block takes the names of sites, as strings, not {sites!r}.")

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(repr, self.sites))})"

    @property
    def _label(self) -> str:
        """The name under which the block's acceptance rate is reported."""
        return "_".join(self.sites)

    def _variants(self, context: Context) -> list["Block"]:
        """Returns the forms of this block that may suit the model, the fastest first."""
        return [self]

    def _start(self, context: Context) -> PyTree:
        """Returns the first memory: the arrays that the block carries from sweep to sweep."""
        return ()

    def _update(self, key: Array, context: Context, memory: PyTree) -> Update:
        """Takes one step from the values in `context`."""
        raise NotImplementedError


class Conditional(NamedTuple):
    """The distribution of one site given all else.

    Attributes:
        sample: takes a key, and returns a draw.
        log_prob: takes a value, and returns its log-density up to a constant.
    """

    sample: Callable[[Array], Array]
    log_prob: Callable[[Array], Array]


class ExactBlock(Block):
    """Draws one site from its conditional distribution, which is checked before a run."""

    # How the site must enter the model, in words for the error when that check fails.
    _needs = ""

    def __init__(self, site: str) -> None:
        if not isinstance(site, str):
            raise TypeError(f"{type(self).__name__} takes the name of one site, not {site!r}.")
        super().__init__(site)

    def _conditional(self, context: Context) -> Conditional:
        """Returns the distribution of the site given all else in `context`."""
        raise NotImplementedError

    def _update(self, key: Array, context: Context, memory: object) -> Update:
        (site,) = self.sites
        draw = self._conditional(context).sample(key)
        return Update({site: draw.astype(context.values[site].dtype)})


class Custom(Block):
    """Your own draw of some sites, as `function(key, values, states)`.

    The function gets the values of all latent sites and a draw of the states (T, m). It returns a
    dict with new values of the block's sites. It must leave their conditional distribution
    invariant, which nothing checks.

    Args:
        sites: the name of a sample site, or several.
        function: the step, which JAX must be able to trace.
        given_states: pass False if the step integrates the states out. It then gets None for them,
            and they are drawn again before the next block that needs them.
    """

    def __init__(
        self,
        sites: str | Sequence[str],
        function: Callable[[Array, SiteValues, Array | None], Mapping[str, ArrayLike]],
        *,
        given_states: bool = True,
    ) -> None:
        super().__init__(sites)
        if not callable(function):
            raise TypeError(
                f"function must be callable as function(key, values, states), but is {function!r}."
            )
        self._function = function
        self.given_states = as_flag("given_states", given_states)

    def _update(self, key: Array, context: Context, memory: object) -> Update:
        states = context.states if self.given_states else None
        draws = self._function(key, dict(context.values), states)
        expected_shapes = {site: context.values[site].shape for site in self.sites}
        requirement = f"{self!r} must return a dict with shapes {expected_shapes}"
        if not isinstance(draws, Mapping):
            raise ValueError(f"{requirement}, not {type(draws)}.")
        shapes = {site: jnp.shape(draw) for site, draw in draws.items()}
        if shapes != expected_shapes:
            raise ValueError(f"{requirement}, not {shapes}.")
        return Update(
            {site: jnp.asarray(draw, context.values[site].dtype) for site, draw in draws.items()}
        )
