"""Your own models and ready-made ones: pandas in, labelled results out.

- `common/`: `Model`, its results, and the steps of a fit that all models share.
- `batch/`: fits of one model to many series at once.
- `structural/`, `sarimax/`, `dynamic_factor/`, `volatility/`, `constant_var/`, `tvp_var/`,
  `factor_var/`: the ready-made models, each with a `model.py` and a `result.py`.
- `numpyro_model/`: `from_numpyro`, which makes a `Model` of a NumPyro function.
- `comparing.py`: `compare`, which ranks fitted models.
- `loading.py`, `absent_model.py`: `load`, and what it returns when a file's model is not defined.

Read `common/model.py` first, and then `volatility/` for a short example of a ready-made model.
This folder may import any part of the package but `testing`, `demo` and `config`.
"""

from jaxssm.models.batch.estimates import ModelBatch
from jaxssm.models.batch.posteriors import PosteriorBatch
from jaxssm.models.common.backtest import Backtest
from jaxssm.models.common.likelihood_result import LikelihoodResult
from jaxssm.models.common.mixing import ConvergenceWarning
from jaxssm.models.common.model import Model
from jaxssm.models.common.outlier_treatment import OutlierWarning
from jaxssm.models.common.parameter import Parameter
from jaxssm.models.common.result import Result
from jaxssm.models.common.signs import Signs
from jaxssm.models.comparing import compare
from jaxssm.models.constant_var.model import VAR
from jaxssm.models.constant_var.prior import Minnesota
from jaxssm.models.constant_var.result import VARResult
from jaxssm.models.dynamic_factor.model import DynamicFactor
from jaxssm.models.dynamic_factor.news import News
from jaxssm.models.dynamic_factor.num_factors import bai_ng
from jaxssm.models.dynamic_factor.result import FactorResult
from jaxssm.models.factor_var.model import FactorVAR
from jaxssm.models.loading import load
from jaxssm.models.numpyro_model.model import from_numpyro
from jaxssm.models.sarimax.model import SARIMAX
from jaxssm.models.structural.model import Structural
from jaxssm.models.tvp_var.model import TVPVAR
from jaxssm.models.tvp_var.result import TVPResult
from jaxssm.models.volatility.model import StochasticVolatility
from jaxssm.models.volatility.result import VolatilityResult

__all__ = [
    "SARIMAX",
    "TVPVAR",
    "VAR",
    "Backtest",
    "ConvergenceWarning",
    "DynamicFactor",
    "FactorResult",
    "FactorVAR",
    "LikelihoodResult",
    "Minnesota",
    "Model",
    "ModelBatch",
    "News",
    "OutlierWarning",
    "Parameter",
    "PosteriorBatch",
    "Result",
    "Signs",
    "StochasticVolatility",
    "Structural",
    "TVPResult",
    "VARResult",
    "VolatilityResult",
    "bai_ng",
    "compare",
    "from_numpyro",
    "load",
]
