"""Estimates the marginal likelihood of a model whose states are integrated out."""

from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.infer import MCMC

from jaxssm.aliases import AnyArray, ArrayInput, DataInput, Params, PyTree
from jaxssm.inference.checks import as_count, check_key
from jaxssm.labelled import frames
from jaxssm.labelled.digests import digest
from jaxssm.laplace.importance import importance_sample
from jaxssm.mcmc.bridge import MIN_EFFECTIVE_DRAWS, Proposal, estimate_log_ratio
from jaxssm.mcmc.chunks import map_draws
from jaxssm.mcmc.context import Context, NumPyroProgram, SiteValues
from jaxssm.mcmc.coordinates import Unconstrained
from jaxssm.mcmc.export import read_draws
from jaxssm.mcmc.sites import (
    ModelFunction,
    Site,
    Trace,
    check_plain_site,
    distribution_layers,
    find_state_space,
    is_latent,
    trace_at,
)
from jaxssm.spec.arrays import as_floats
from jaxssm.spec.diffuse import diffuse_names
from jaxssm.spec.non_gaussian import NonGaussian
from jaxssm.spec.restricted import Restricted
from jaxssm.unstable import mask_of

DrawTree = TypeVar("DrawTree")

# The paths behind each estimate of a `NonGaussian`'s likelihood.
_NUM_PATHS = 32
_MIN_CHAIN_LENGTH = 20


class MarginalLikelihood(NamedTuple):
    """The result of `marginal_likelihood`.

    Attributes:
        log_value: the log of the density of the data under the model and its priors.
        std_error: its Monte Carlo error.
        effective_sample_size: how many draws the estimate rests on.
        diffuse: the names of the diffuse states. They have a flat prior of height 1 / √(2π), so
            only models that have the same ones can be compared.
        data: a digest of the observed values. `compare` uses it to refuse models of other data.
    """

    log_value: float
    std_error: float
    effective_sample_size: float
    diffuse: tuple[str, ...] = ()
    data: str | None = None


def digest_observations(observations: Iterable[DataInput]) -> str:
    """Returns a digest of the observed values, which is the same however they are laid out."""
    values = np.concatenate([np.ravel(as_floats("y", part)) for part in observations])
    # Adding zero turns −0.0 into 0.0.
    sorted_values = np.sort(values[~np.isnan(values)]).astype(np.float32) + 0
    return f"{len(sorted_values)} values, {digest(sorted_values)[:16]}"


def _observed_values(trace: Trace) -> list[DataInput]:
    return [site["value"] for site in trace.values() if site.get("is_observed")]


def _is_improper(site: Site) -> bool:
    """Returns whether a site's prior is improper, masked or scaled."""
    *wrappers, prior = distribution_layers(site)
    if isinstance(prior, dist.InverseWishart):
        has_too_few_degrees = np.any(prior.concentration <= prior.event_shape[0] - 1)
        if has_too_few_degrees:
            return True
    masks = [mask_of(layer) for layer in wrappers if isinstance(layer, dist.MaskedDistribution)]
    is_masked = not all(map(np.all, masks))
    is_scaled = site["scale"] is not None and bool(np.any(site["scale"] != 1))
    return isinstance(prior, dist.ImproperUniform) or is_masked or is_scaled


def _list_integrable_sites(trace: Trace) -> list[str]:
    """Returns the names of the latent sites, or raises if one allows no marginal likelihood."""
    latent_sites = {name: site for name, site in trace.items() if is_latent(site)}
    for name, site in latent_sites.items():
        if _is_improper(site):
            raise ValueError(
                f"The prior of {name!r} is improper, masked or scaled, so the model has no "
                "marginal likelihood. Give it a proper one."
            )
        if site["fn"].support.is_discrete or find_state_space(site):
            raise ValueError(
                f"The latent site {name!r} is discrete or a StateSpace, so for a marginal "
                "likelihood it must be integrated out, or observed."
            )
    return list(latent_sites)


def unbiased_log_likelihood(key: Array, model: NonGaussian, y: AnyArray) -> Array:
    """Returns the log of an unbiased estimate of the likelihood, by importance sampling."""
    return importance_sample(key, model, jnp.asarray(y), _NUM_PATHS).log_likelihood


def _estimate_log_joint(key: Array, trace: Trace) -> Array:
    """Returns the log-density of all sites, with an unbiased estimate for each `NonGaussian`."""
    sample_sites = [site for site in trace.values() if site["type"] == "sample"]
    terms = []
    for index, site in enumerate(sample_sites):
        distribution = find_state_space(site)
        if distribution and isinstance(distribution.model, NonGaussian):
            site_key = jax.random.fold_in(key, index)
            y = distribution._as_event(site["value"])
            terms.append(unbiased_log_likelihood(site_key, distribution.model, y))
        else:
            scale = 1 if site["scale"] is None else site["scale"]
            terms.append(jnp.sum(scale * site["fn"].log_prob(site["value"])))
    return sum(terms, jnp.zeros(()))


def _pool_chains(draws: DrawTree) -> DrawTree:
    """Reshapes each array from (chains, draws, …) to (chains × draws, …)."""
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), draws)


def estimate_marginal_likelihood(
    key: Array,
    program: NumPyroProgram,
    draws: Params,
    num_samples: int | None,
    is_exact: bool,
    extra_log_density: Callable[[Array, SiteValues, PyTree], Array] | None = None,
    paths: PyTree = None,
) -> MarginalLikelihood:
    """Estimates the integral of a model's density over its latent sites, and warns if unreliable.

    The first half of each chain fits a proposal, and the second half is one end of the bridge.

    Args:
        draws: of the posterior, each (chains, draws, …).
        num_samples: the draws of the proposal, or None for the default.
        is_exact: whether the density is known, and not only estimated. If not, all of `draws` fit
            the proposal, and only the proposal's draws are weighted. It then does not matter
            whether `draws` are from the exact posterior.
        extra_log_density: a term to add to the program's. It takes a key, the values of a draw and
            its paths. For a draw of the proposal the paths are None, and it must draw them itself.
        paths: those of the second half of the draws.
    """
    first_draw = {name: np.asarray(values[0, 0]) for name, values in draws.items()}
    sites = _list_integrable_sites(
        trace_at(program.model, first_draw, program.args, program.kwargs)
    )
    if num_samples is None:
        num_samples = 10_000 if is_exact else 2000
    num_samples = as_count("num_samples", num_samples, 10)
    site_draws = {name: np.asarray(draws[name]) for name in sites}
    seed_key, proposal_key, posterior_key = jax.random.split(key, 3)
    means = {name: values.mean(axis=(0, 1)) for name, values in site_draws.items()}
    num_chains, chain_length = next(iter(site_draws.values())).shape[:2]
    if chain_length < _MIN_CHAIN_LENGTH:
        raise ValueError(
            f"A marginal likelihood needs more draws than {chain_length} in a chain. Run chains of "
            f"at least {_MIN_CHAIN_LENGTH}."
        )

    def unconstrain(key: Array, values: SiteValues) -> Array:
        return Unconstrained(Context(program, values), sites, means).x

    x = map_draws(unconstrain, key, _pool_chains(site_draws))
    x = x.reshape(num_chains, chain_length, -1).astype(float)
    half = chain_length // 2
    proposal = Proposal.fit(x[:, :half] if is_exact else x)

    def log_target(key: Array, draw: tuple[Array, object]) -> Array:
        point, point_paths = draw
        context = Context(program, jax.tree.map(jnp.asarray, first_draw))
        values, log_jacobian = Unconstrained(context, sites, means).constrain_with_jacobian(point)
        log_density = log_jacobian + _estimate_log_joint(key, context.with_values(values).trace)
        if extra_log_density is None:
            return log_density
        return log_density + extra_log_density(key, values, point_paths)

    def compute_log_ratios(key: Array, points: np.ndarray, point_paths: object) -> np.ndarray:
        """Returns the log of the target over the proposal. NaN counts as no density."""
        inputs = points.astype(jnp.result_type(float)), point_paths
        log_densities = map_draws(log_target, key, inputs)
        return np.where(log_densities < np.inf, log_densities - proposal.log_prob(points), -np.inf)

    rng = np.random.default_rng(np.asarray(jax.random.bits(seed_key, (4,))))
    at_proposal = compute_log_ratios(proposal_key, proposal.sample(rng, num_samples), None)
    at_target = None
    if is_exact:
        at_target = compute_log_ratios(
            posterior_key, _pool_chains(x[:, half:]), _pool_chains(paths)
        ).reshape(num_chains, -1)
        if not np.isfinite(at_target).all():
            raise ValueError(
                f"Some draws have no density: {np.sum(~np.isfinite(at_target))} of the "
                f"{at_target.size} that were tried. Check that they belong to this model."
            )

    log_value, std_error, effective_draws = estimate_log_ratio(at_proposal, at_target)
    needed_draws = MIN_EFFECTIVE_DRAWS if is_exact else 100
    is_reliable = effective_draws >= needed_draws and std_error < 0.5
    if not is_reliable:
        frames.warn(
            "The marginal likelihood cannot be trusted, nor can its error: it rests on "
            f"{effective_draws:.0f} effective draws. Run longer chains, and raise num_samples.",
            RuntimeWarning,
        )
    return MarginalLikelihood(log_value, std_error, effective_draws)


def marginal_likelihood(
    key: Array,
    model: ModelFunction,
    posterior: MCMC | Mapping[str, ArrayInput],
    *model_args: object,
    num_samples: int | None = None,
    **model_kwargs: object,
) -> MarginalLikelihood:
    """Estimates the density of the data under a NumPyro model and its priors, for a Bayes factor.

    Every prior must be proper, and the answer depends on how wide they are. It warns if the
    estimate cannot be trusted.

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
        The estimate's `log_value`, with its `std_error`.
    """
    check_key(key)
    trace = trace_at(model, {}, model_args, model_kwargs, use_medians=True)
    sites = _list_integrable_sites(trace)
    if not sites or not _observed_values(trace):
        raise ValueError("The model needs latent sites and observed ones. Pass it the data too.")
    state_space_models = []
    for name, site in trace.items():
        distribution = find_state_space(site)
        if not distribution:
            continue
        if isinstance(distribution.model, Restricted):
            raise TypeError(
                f"The site {name!r} is Restricted, so its likelihood is unknown. Use bayes_factor "
                "to weigh a restriction."
            )
        if isinstance(distribution.model, NonGaussian):
            check_plain_site("marginal_likelihood", trace, name)
        state_space_models.append(distribution.model)

    all_draws, _ = read_draws(posterior, trace)
    draws = {name: values for name, values in all_draws.items() if name in sites}
    is_exact = not any(isinstance(member, NonGaussian) for member in state_space_models)
    evidence = estimate_marginal_likelihood(
        key, NumPyroProgram(model, model_args, model_kwargs), draws, num_samples, is_exact
    )
    diffuse = tuple(name for member in state_space_models for name in diffuse_names(member))

    # What is observed may depend on the parameters, as y − x b does. It then has no one digest.
    first_draw = {name: values[0, 0] for name, values in draws.items()}
    trace_at_draw = trace_at(model, first_draw, model_args, model_kwargs)
    digest_at_medians = digest_observations(_observed_values(trace))
    is_data_fixed = digest_at_medians == digest_observations(_observed_values(trace_at_draw))
    return evidence._replace(diffuse=diffuse, data=digest_at_medians if is_data_fixed else None)
