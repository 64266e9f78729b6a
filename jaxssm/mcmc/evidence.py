"""The marginal likelihood of a model whose states are integrated out."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.infer import MCMC

from jaxssm.inference.checks import as_count, check_key
from jaxssm.labelled import frames
from jaxssm.labelled.digests import digest
from jaxssm.laplace.importance import importance_sample
from jaxssm.mcmc.bridge import LEAST_DRAWS, Proposal, bridged
from jaxssm.mcmc.chunks import map_draws
from jaxssm.mcmc.context import Context, Program, Values
from jaxssm.mcmc.coordinates import Unconstrained
from jaxssm.mcmc.export import grouped_draws
from jaxssm.mcmc.sites import Trace, check_plain, distribution_layers, state_space, trace_at
from jaxssm.spec.arrays import as_floats
from jaxssm.spec.diffuse import diffuse_names
from jaxssm.spec.non_gaussian import NonGaussian
from jaxssm.spec.restricted import Restricted
from jaxssm.unstable import mask_of

_PATHS = 32  # behind each estimate of a `NonGaussian`'s likelihood


class MarginalLikelihood(NamedTuple):
    """The result of `marginal_likelihood`.

    Attributes:
        log_value: the log of the density of the data under the model and its priors.
        std_error: its Monte Carlo error.
        effective_sample_size: how many draws the estimate rests on.
        diffuse: the names of the diffuse states. They have a flat prior of height 1 / √(2π), so
            only models that have the same ones can be compared.
        data: a digest of the values that it is the density of, by which `compare` refuses others.
    """

    log_value: float
    std_error: float
    effective_sample_size: float
    diffuse: tuple[str, ...] = ()
    data: str | None = None


def data_key(observed: Iterable[Any]) -> str:
    """The same for the same values, however they are laid out."""
    values = np.concatenate([np.ravel(as_floats("y", part)) for part in observed])
    values = np.sort(values[~np.isnan(values)]).astype(np.float32) + 0
    return f"{len(values)} values, {digest(values)[:16]}"


def _observed(trace: Trace) -> list[Any]:
    return [site["value"] for site in trace.values() if site.get("is_observed")]


def _is_improper(site: Mapping[str, Any]) -> bool:
    *outer, prior = distribution_layers(site)
    if isinstance(prior, dist.InverseWishart):
        return bool(np.any(prior.concentration <= prior.event_shape[0] - 1))
    masks = [mask_of(layer) for layer in outer if isinstance(layer, dist.MaskedDistribution)]
    scaled = site["scale"] is not None and np.any(site["scale"] != 1)
    return isinstance(prior, dist.ImproperUniform) or not all(map(np.all, masks)) or bool(scaled)


def _latent_sites(trace: Trace) -> list[str]:
    """It refuses those that have no marginal likelihood."""
    latent = {
        k: own for k, own in trace.items() if own["type"] == "sample" and not own["is_observed"]
    }
    for name, site in latent.items():
        if _is_improper(site):
            raise ValueError(
                f"The prior of {name!r} is improper, masked or scaled, so the model has no "
                f"marginal "
                "likelihood. Give it a proper one."
            )
        if site["fn"].support.is_discrete or state_space(site):
            raise ValueError(f"The latent site {name!r} must be integrated out, or observed.")
    return list(latent)


def unbiased_log_likelihood(key: Array, model: NonGaussian, y: Any) -> Array:
    return importance_sample(key, model, jnp.asarray(y), _PATHS).log_likelihood


def _log_joint(key: Array, trace: Trace) -> Array:
    terms = []
    for i, site in enumerate(own for own in trace.values() if own["type"] == "sample"):
        if (space := state_space(site)) and isinstance(space.model, NonGaussian):
            own, y = jax.random.fold_in(key, i), space._as_event(site["value"])
            terms.append(unbiased_log_likelihood(own, space.model, y))
        else:
            scale = 1 if site["scale"] is None else site["scale"]
            terms.append(jnp.sum(scale * site["fn"].log_prob(site["value"])))
    return sum(terms, jnp.zeros(()))


def estimate(
    key: Array,
    program: Program,
    draws: Values,
    count: int | None,
    is_exact: bool,
    more: Callable[[Array, Values, Any], Array] | None = None,
    paths: Any = None,
) -> MarginalLikelihood:
    """The first half of each chain fits the proposal, and the second is one end of the bridge.

    Args:
        draws: (chains, draws, …).
        is_exact: whether the density is known, and not only estimated. If not, the proposal's draws
            alone are weighted, so it does not matter whose posterior the others are from.
        more: a further log-density, from a key, the values and the paths of a draw. For a draw of
            the proposal the paths are None, and it must draw them itself.
        paths: for the second half of the draws.
    """
    first = {name: np.asarray(own[0, 0]) for name, own in draws.items()}
    sites = _latent_sites(Context(program, first).trace)
    count = as_count("num_samples", (10_000 if is_exact else 2000) if count is None else count, 10)
    draws, keys = {name: np.asarray(draws[name]) for name in sites}, jax.random.split(key, 3)
    like = {name: own.mean(axis=(0, 1)) for name, own in draws.items()}
    chains, length = next(iter(draws.values())).shape[:2]
    if length < 20:
        raise ValueError(f"A marginal likelihood needs more draws than {length} in a chain.")

    def flat(tree: Any) -> Any:
        return jax.tree.map(lambda own: own.reshape(-1, *own.shape[2:]), tree)

    def log_target(key: Array, draw: tuple[Array, Any]) -> Array:
        context = Context(program, jax.tree.map(jnp.asarray, first))
        values, total = Unconstrained(context, sites, like).mapped(draw[0])
        total += _log_joint(key, context.with_values(values).trace)
        return total if more is None else total + more(key, values, draw[1])

    def log_ratios(key: Array, x: np.ndarray, paths: Any) -> np.ndarray:
        logs = map_draws(log_target, key, (x.astype(jnp.result_type(float)), paths))
        return np.where(logs < np.inf, logs - proposal.log_prob(x), -np.inf)

    x = map_draws(
        lambda _, own: Unconstrained(Context(program, own), sites, like).x, key, flat(draws)
    )
    x = x.reshape(chains, length, -1).astype(float)
    proposal = Proposal.of(x[:, : length // 2] if is_exact else x)
    rng = np.random.default_rng(np.asarray(jax.random.bits(keys[0], (4,))))
    of_proposal, of_target = log_ratios(keys[1], proposal.sample(rng, count), None), None
    if is_exact:
        of_target = log_ratios(keys[2], flat(x[:, length // 2 :]), flat(paths)).reshape(chains, -1)
        if not np.isfinite(of_target).all():
            raise ValueError("Some draws have no density. Check that they belong to this model.")
    found = MarginalLikelihood(*bridged(of_proposal, of_target))
    if not (
        found.effective_sample_size >= (LEAST_DRAWS if is_exact else 100) and found.std_error < 0.5
    ):
        frames.warn(
            f"The marginal likelihood cannot be trusted, nor can its error: it rests on "
            f"{found.effective_sample_size:.0f} effective draws. Run longer chains, and raise "
            "num_samples.",
            RuntimeWarning,
        )
    return found


def marginal_likelihood(
    key: Array,
    model: Callable[..., Any],
    posterior: MCMC | Mapping[str, Any],
    *model_args: Any,
    num_samples: int | None = None,
    **model_kwargs: Any,
) -> MarginalLikelihood:
    """The density of the data under a NumPyro model, for a Bayes factor. It warns if the estimate
    cannot be trusted. Every prior must be proper, and the answer depends on how wide they are.

    It bridges the posterior and a proposal fitted to it. With a `NonGaussian`, it weights draws of
    that proposal by an unbiased estimate of the likelihood, so it is exact even after plain NUTS.

    Args:
        key: a JAX random key.
        model: the NumPyro model function, with any number of `StateSpace` sites.
        posterior: a finished `MCMC`, or a dict of draws, grouped by chain or not.
        *model_args: as for `mcmc.run`.
        num_samples: the draws of the proposal: by default 10,000, or 2,000 with a `NonGaussian`.
        **model_kwargs: as for `mcmc.run`.

    Returns:
        Its `log_value`, with a `std_error`.
    """
    check_key(key)
    trace = trace_at(model, {}, model_args, model_kwargs, use_medians=True)
    spaces = {k: own.model for k, site in trace.items() if (own := state_space(site))}
    if not (sites := _latent_sites(trace)) or not any(s.get("is_observed") for s in trace.values()):
        raise ValueError("The model needs latent sites and observed ones. Pass it the data too.")
    for name, space in spaces.items():
        if isinstance(space, Restricted):
            raise TypeError(f"The site {name!r} is Restricted. bayes_factor weighs a restriction.")
        if isinstance(space, NonGaussian):
            check_plain("marginal_likelihood", trace, name)
    draws = {name: own for name, own in grouped_draws(posterior, trace)[0].items() if name in sites}
    is_exact = not any(isinstance(own, NonGaussian) for own in spaces.values())
    found = estimate(key, Program(model, model_args, model_kwargs), draws, num_samples, is_exact)
    diffuse = tuple(name for space in spaces.values() for name in diffuse_names(space))
    at_a_draw = trace_at(model, {k: x[0, 0] for k, x in draws.items()}, model_args, model_kwargs)
    keys = {data_key(_observed(trace)), data_key(_observed(at_a_draw))}
    # What is observed may depend on the parameters, as y − x b does.
    return found._replace(diffuse=diffuse, data=keys.pop() if len(keys) == 1 else None)
