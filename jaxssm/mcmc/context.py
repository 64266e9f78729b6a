"""What a block sees of the user's model, and what a block is."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxssm.inference.checks import as_flag
from jaxssm.mcmc import complete
from jaxssm.mcmc.complete import Term
from jaxssm.mcmc.sites import Trace, choose_site, state_space, trace_at
from jaxssm.precision.restriction import Rejections
from jaxssm.spec.kinds import linear_part, linear_system
from jaxssm.spec.non_gaussian import NonGaussian, observation_terms, seen_signal
from jaxssm.spec.system import System

Values = dict[str, Any]


class Program(NamedTuple):
    """A NumPyro model with its arguments."""

    model: Callable[..., Any]
    args: tuple
    kwargs: Mapping[str, Any]
    site: str | None = None
    partial_rows: Any = None  # the rows of a traced y that are partly seen, if they are known
    banded: bool = False  # whether a `NonGaussian` is approximated by the band
    independent: bool = False  # whether no prior depends on a site, and there are no other terms


class Latent(NamedTuple):
    """What the blocks that condition on the states are given."""

    states: Array
    filled: Array | None = None  # values for the gaps in partly seen rows
    rejections: Rejections | None = None  # of a `Restricted` model
    reference: Array | None = (
        None  # the signal at which the search for a `NonGaussian`'s mode starts
    )


@dataclasses.dataclass(frozen=True)
class Context:
    """The model at the present values of its sites."""

    program: Program
    values: Values
    latent: Any = None
    iteration: Any = 0
    num_warmup: Any = 0
    memo: dict[str, Any] = dataclasses.field(default_factory=dict)  # kept while the values are

    def at(self, changes: Values) -> "Context":
        return dataclasses.replace(self, values=self.values | changes, memo={}) if changes else self

    def given(self, latent: Latent | None) -> "Context":
        return dataclasses.replace(self, latent=latent)

    @property
    def warming(self) -> Array:
        return self.iteration < self.num_warmup

    @functools.cached_property
    def trace(self) -> Trace:
        model, args, kwargs = self.program[:3]
        return trace_at(model, self.values, args, kwargs)

    @property
    def site(self) -> str:
        return choose_site(self.trace, self.program.site)

    @property
    def distribution(self) -> Any:
        return state_space(self.trace[self.site])

    @property
    def model(self) -> Any:
        return self.distribution.model

    @property
    def y(self) -> Array:
        return self.distribution._as_event(self.trace[self.site]["value"])

    @functools.cached_property
    def system(self) -> System:
        return linear_system(self.model, self.y)

    def filled_system(self) -> System:
        if self.latent.filled is None:
            return self.system
        gaps = jnp.isnan(self.system.y)
        y = jnp.where(gaps & ~gaps.all(axis=1, keepdims=True), self.latent.filled, self.system.y)
        return dataclasses.replace(self.system, y=y)

    def terms(self, start: bool = True) -> list[Term]:
        """Of the density of the data and the states. The observations' comes first."""
        system, states = self.filled_system(), self.latent.states
        errors = complete.state_errors(system, states)
        terms = [complete.observation_term(system, states)]
        terms += complete.state_terms(linear_part(self.model), system, errors)
        if self.latent.rejections is not None:
            terms.append(complete.rejection_term(system, states, self.latent.rejections))
        return terms + [complete.start_term(system, states)] * start

    def deviance_parts(self) -> Array:
        parts = sum((term.parts() for term in self.terms()), jnp.zeros(2, self.system.y.dtype))
        if isinstance(self.model, NonGaussian):
            y = jnp.asarray(self.y)
            own = observation_terms(self.model, y, seen_signal(self.model, y, self.latent.states))
            return parts.at[1].add(-2 * jnp.sum(own))
        return parts

    def log_prior(self, moving: Sequence[str] | None = None) -> Array:
        """The log-density of every site but the state space one. Given the sites that are
        `moving`, it may leave out a constant."""
        total = jnp.zeros((), self.system.y.dtype)
        for name, site in self.trace.items():
            constant = self.program.independent and moving is not None and name not in moving
            if site["type"] == "sample" and name != self.site and not constant:
                scale = 1 if site["scale"] is None else site["scale"]
                total += jnp.sum(scale * site["fn"].log_prob(site["value"]))
                # Another site may have moved the bounds of this one.
                if not self.program.independent and jax.tree.leaves(support := site["fn"].support):
                    inside = site["is_observed"] or jnp.all(support(site["value"]))
                    total += jnp.where(inside, 0, -jnp.inf).astype(total.dtype)
        return total

    def log_density(self, given_states: bool, moving: Sequence[str] | None = None) -> Array:
        """Of the sites, given the states or with them integrated out, up to a constant."""
        if given_states:
            return self.log_prior(moving) - 0.5 * jnp.sum(self.deviance_parts())
        return self.log_prior(moving) + self.distribution.log_prob(self.y)

    def arrays_moved_by(self, site: str) -> set[str]:
        """The fields of the system that are computed from a site, and "region" if that is."""
        found = set()
        watch = jax.custom_jvp(lambda arrays: 0.0)

        def record(primals: tuple[dict], tangents: tuple[dict]) -> tuple[float, float]:
            for path, change in jax.tree.leaves_with_path(tangents[0]):
                if not isinstance(change, SymbolicZero):
                    found.add(path[0].key)
            return 0.0, 0.0

        def run(value: Array) -> Any:
            moved = self.at({site: value})
            arrays = {k: v for k, v in vars(moved.system).items() if isinstance(v, Array)}
            return watch(arrays | {"region": getattr(moved.model, "region", None)})

        watch.defjvp(record, symbolic_zeros=True)
        if jnp.issubdtype(self.values[site].dtype, jnp.floating):
            jax.eval_shape(lambda value: jax.jvp(run, (value,), (value,)), self.values[site])
        return found


def bare(prior: dist.Distribution) -> dist.Distribution:
    """A prior without what `expand`, `to_event` and plates have added."""
    while isinstance(prior, dist.Independent | dist.ExpandedDistribution):
        prior = prior.base_dist
    return prior


def is_flat(prior: dist.Distribution, support: Any) -> bool:
    """Whether a prior is `ImproperUniform` on this support."""
    own = prior.support
    while isinstance(own, dist.constraints.independent):
        own = own.base_constraint
    return isinstance(prior, dist.ImproperUniform) and bool(own == support)


def not_conjugate(site: str, prior: dist.Distribution, wanted: str) -> ValueError:
    return ValueError(
        f"The prior of {site!r} is {type(prior).__name__}, which is not conjugate: its block needs "
        f"{wanted}. Change the prior, or leave the site to NUTS."
    )


class Update(NamedTuple):
    values: Values
    memory: Any = ()
    acceptance: Array | None = None
    stale: bool = False  # whether a block that was given the states has left them behind
    latent: Latent | None = None  # from a block that moves the states itself
    gave_up: Any = False
    diverging: Any = False


class Block:
    """One step of a Gibbs sweep: it moves its sites and keeps the posterior."""

    given_states = True

    def __init__(self, sites: str | Sequence[str]) -> None:
        self.sites = (sites,) if isinstance(sites, str) else tuple(sites)
        if not all(isinstance(site, str) for site in self.sites):
            raise TypeError(f"A block takes the names of sites, not {sites!r}.")

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(repr, self.sites))})"

    @property
    def _label(self) -> str:
        return "_".join(self.sites)

    def _variants(self, context: Context) -> list["Block"]:
        """The forms of this block that may suit the model, the fastest first."""
        return [self]

    def _start(self, context: Context) -> Any:
        """What the block carries from sweep to sweep."""
        return ()

    def _update(self, key: Array, context: Context, memory: Any) -> Update:
        raise NotImplementedError


class Conditional(NamedTuple):
    sample: Callable[[Array], Array]
    log_prob: Callable[[Array], Array]  # up to a constant


class ExactBlock(Block):
    """Draws one site from its conditional distribution, which is checked before a run."""

    _needs = ""  # how the site must enter the model

    def __init__(self, site: str) -> None:
        if not isinstance(site, str):
            raise TypeError(f"{type(self).__name__} takes the name of one site, not {site!r}.")
        super().__init__(site)

    def _conditional(self, context: Context) -> Conditional:
        raise NotImplementedError

    def _update(self, key: Array, context: Context, memory: Any) -> Update:
        (site,) = self.sites
        return Update(
            {site: self._conditional(context).sample(key).astype(context.values[site].dtype)}
        )


class Custom(Block):
    """Your own draw of some sites, as `function(key, values, states)`.

    It gets the values of all latent sites and a draw of the states (T, m), and returns a dict
    with its own sites. It must keep their conditional distribution, which nothing checks.

    Args:
        sites: the name of a sample site, or several.
        function: the step, which JAX must be able to trace.
        given_states: pass False if the step integrates the states out. It then gets None for them,
            and they are drawn again before the next block that needs them.
    """

    def __init__(
        self,
        sites: str | Sequence[str],
        function: Callable[[Array, Values, Array | None], Mapping[str, Any]],
        *,
        given_states: bool = True,
    ) -> None:
        super().__init__(sites)
        if not callable(function):
            raise TypeError(f"function must be one of (key, values, states), not {function!r}.")
        self._function, self.given_states = function, as_flag("given_states", given_states)

    def _update(self, key: Array, context: Context, memory: Any) -> Update:
        states = context.latent.states if self.given_states else None
        new = self._function(key, dict(context.values), states)
        wanted = {site: context.values[site].shape for site in self.sites}
        found = {k: jnp.shape(v) for k, v in new.items()} if isinstance(new, Mapping) else type(new)
        if found != wanted:
            raise ValueError(f"{self!r} must return a dict with shapes {wanted}, not {found}.")
        return Update({k: jnp.asarray(v, context.values[k].dtype) for k, v in new.items()})
