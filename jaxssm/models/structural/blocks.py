"""The Gibbs blocks of a `Structural`. NUTS moves whatever they do not."""

from collections.abc import Mapping

import numpyro.distributions as dist

from jaxssm import blocks
from jaxssm.mcmc.context import Block
from jaxssm.mcmc.regression import SharedNoise
from jaxssm.mcmc.variances import AnyVariance
from jaxssm.models.common.priors import Prior
from jaxssm.models.common.sampling import has_few_parameters
from jaxssm.models.structural.families import FAMILIES
from jaxssm.models.structural.form import is_alike_for_all
from jaxssm.spec.sums import Sum

# Up to this many series, NUTS moves their noise variances faster than a step given the states.
FEW_SERIES = 4


def of_family(family: str, priors: Mapping[str, Prior]) -> list[Block]:
    if not has_few_parameters({name: prior.shape for name, prior in priors.items()}):
        return [blocks.States()]
    given = [blocks.Metropolis(name, given_states=True) for name in FAMILIES[family].parameters]
    return [blocks.States(), blocks.CrossEntropy(list(priors)), *given]


def of_scheme(scheme: str, components: Sum, priors: Mapping[str, Prior]) -> list[Block]:
    kinds = {
        f"{part.name}_{key}": x.kind for part in components for key, x in part._parameters.items()
    }

    def variance(name: str) -> Block:
        if priors[name].is_a(dist.InverseWishart):
            return blocks.Metropolis(name)
        return (blocks.InverseGamma if priors[name].is_a(dist.InverseGamma) else AnyVariance)(name)

    def named(*wanted: str) -> list[str]:
        return [name for name in priors if kinds.get(name) in wanted]

    steps: list[Block] = []
    collapsed = scheme == "collapsed"
    if "obs_cov" in priors:
        conjugate = priors["obs_cov"].is_a(dist.InverseWishart)
        if conjugate or not collapsed:
            steps.append(blocks.InverseWishart("obs_cov"))
        alike = priors["obs_cov"].shape[0] > 1 and all(map(is_alike_for_all, components))
        if collapsed and conjugate and alike:
            steps.append(SharedNoise("obs_cov"))
    elif (
        "obs_var" in priors
        and "obs_var" not in kinds
        and (priors["obs_var"].shape[0] > FEW_SERIES or not collapsed)
    ):
        steps.append(variance("obs_var"))
    if collapsed:
        return steps
    dynamics = named("damping", "frequency", "period", "ar")
    steps += [blocks.Metropolis(name, given_states=True) for name in dynamics]
    if scheme == "conditional":
        steps += [variance(name) for name in named("variance")]
    elif named("variance"):
        steps.append(blocks.Metropolis(named("variance")))
    return steps + [blocks.Metropolis(name) for name in named("ma", "loadings")]
