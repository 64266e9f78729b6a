"""Ready-made models: pandas in, labelled results out."""

from jaxssm.models.dynamic_factor import DynamicFactor
from jaxssm.models.factor_count import bai_ng
from jaxssm.models.factor_result import FactorResult
from jaxssm.models.factor_var import FactorVAR
from jaxssm.models.likelihood_result import LikelihoodResult
from jaxssm.models.loading import load
from jaxssm.models.result import ConvergenceWarning, Result
from jaxssm.models.structural import Structural
from jaxssm.models.tvp_result import TVPResult
from jaxssm.models.tvp_var import TVPVAR

__all__ = [
    "TVPVAR",
    "ConvergenceWarning",
    "DynamicFactor",
    "FactorResult",
    "FactorVAR",
    "LikelihoodResult",
    "Result",
    "Structural",
    "TVPResult",
    "bai_ng",
    "load",
]
