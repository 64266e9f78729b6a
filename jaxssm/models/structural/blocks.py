"""The Gibbs blocks of a `Structural`. NUTS moves the parameters that no block does."""

from collections.abc import Mapping

import numpyro.distributions as dist

from jaxssm import blocks
from jaxssm.mcmc.context import Block
from jaxssm.mcmc.regression import SharedNoise
from jaxssm.mcmc.variances import AnyVariance
from jaxssm.models.common.priors import PriorRecipe
from jaxssm.models.common.sampling import has_few_parameters
from jaxssm.models.structural.families import FAMILIES
from jaxssm.models.structural.form import is_same_in_all_series
from jaxssm.spec.sums import Sum

# Up to this many series, NUTS moves their noise variances faster than a step given the states.
FEW_SERIES = 4


def choose_family_blocks(family: str, priors: Mapping[str, PriorRecipe]) -> list[Block]:
    """Returns the blocks of a model whose data are not Gaussian.

    A few parameters move together with the states, and then the family's own move given them.
    """
    if not has_few_parameters({name: prior.shape for name, prior in priors.items()}):
        return [blocks.States()]
    family_blocks = [
        blocks.Metropolis(name, given_states=True) for name in FAMILIES[family].parameters
    ]
    return [blocks.States(), blocks.CrossEntropy(list(priors)), *family_blocks]


def _choose_variance_block(name: str, prior: PriorRecipe) -> Block:
    if prior.is_a(dist.InverseWishart):
        return blocks.Metropolis(name)
    if prior.is_a(dist.InverseGamma):
        return blocks.InverseGamma(name)
    return AnyVariance(name)


def _choose_noise_cov_blocks(
    prior: PriorRecipe, components: Sum, is_collapsed: bool
) -> list[Block]:
    """Returns the blocks of "obs_cov", the noise's full covariance."""
    if not is_collapsed:
        return [blocks.InverseWishart("obs_cov")]
    if not prior.is_a(dist.InverseWishart):
        return []
    num_series = prior.shape[0]
    if num_series > 1 and all(map(is_same_in_all_series, components)):
        return [blocks.InverseWishart("obs_cov"), SharedNoise("obs_cov")]
    return [blocks.InverseWishart("obs_cov")]


def choose_scheme_blocks(
    scheme: str, components: Sum, priors: Mapping[str, PriorRecipe]
) -> list[Block]:
    """Returns the blocks of a Gaussian model under one of `Structural`'s schemes."""
    kinds = {
        f"{part.name}_{argument}": parameter.kind
        for part in components
        for argument, parameter in part._parameters.items()
    }

    def select_names(*wanted_kinds: str) -> list[str]:
        return [name for name in priors if kinds.get(name) in wanted_kinds]

    steps: list[Block] = []
    is_collapsed = scheme == "collapsed"
    if "obs_cov" in priors:
        steps += _choose_noise_cov_blocks(priors["obs_cov"], components, is_collapsed)
    elif "obs_var" in priors and "obs_var" not in kinds:  # Else a component is named "obs".
        num_series = priors["obs_var"].shape[0]
        if num_series > FEW_SERIES or not is_collapsed:
            steps.append(_choose_variance_block("obs_var", priors["obs_var"]))
    if is_collapsed:
        return steps
    for name in select_names("damping", "frequency", "period", "ar"):
        steps.append(blocks.Metropolis(name, given_states=True))
    variance_names = select_names("variance")
    if scheme == "conditional":
        steps += [_choose_variance_block(name, priors[name]) for name in variance_names]
    elif variance_names:
        steps.append(blocks.Metropolis(variance_names))
    return steps + [blocks.Metropolis(name) for name in select_names("ma", "loadings")]
