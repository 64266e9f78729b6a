"""The blocks of `CollapsedGibbs`. Each is one step of a sweep, which updates some unknowns."""

from jaxssm.mcmc.context import Custom
from jaxssm.mcmc.cross_entropy import CrossEntropy
from jaxssm.mcmc.hamiltonian import Hamiltonian
from jaxssm.mcmc.metropolis import Metropolis, Tailored
from jaxssm.mcmc.regression import Autoregression, Loadings, Regression
from jaxssm.mcmc.state_moves import States
from jaxssm.mcmc.variances import InverseGamma, InverseWishart
from jaxssm.mcmc.volatility import Volatility

__all__ = [
    "Autoregression",
    "CrossEntropy",
    "Custom",
    "Hamiltonian",
    "InverseGamma",
    "InverseWishart",
    "Loadings",
    "Metropolis",
    "Regression",
    "States",
    "Tailored",
    "Volatility",
]
