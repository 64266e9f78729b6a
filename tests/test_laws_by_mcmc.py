"""Models of one series, and NumPyro functions, obey the laws by MCMC."""

import numpy as np
import pandas as pd
import pytest

import jaxssm
import own_models
from jaxssm import models
from jaxssm.testing import check_model
from law_cases import ONE_SERIES, sample

pytestmark = pytest.mark.usefixtures("native")
# By MCMC the families share all code but their densities, and each takes a minute to compile.
QUICK = ("own", "structural", "sarimax", "volatility", "poisson")


@pytest.mark.parametrize(
    ("name", "awkward"),
    [
        pytest.param(name, awkward, marks=() if awkward and name in QUICK else pytest.mark.slow)
        for name in ONE_SERIES
        for awkward in (False, True)
    ],
)
def test_each_model_obeys_the_laws_by_mcmc(name, awkward):
    model, family, _ = ONE_SERIES[name]
    data, options = sample(68 if awkward else 64, 1, family, awkward)
    if name == "own counts":
        options.pop("exposure", None)
    laws = ["methods", "intervals", "jit", "update", "no_look_ahead", "files"]
    verdicts = check_model(model, data, methods=["mcmc"], laws=laws, **options)
    assert set(verdicts.values()) == {"holds"}


def test_numpyro_functions_obey_the_laws():
    data, _ = sample(48, 3, awkward=True)
    prices = pd.DataFrame(
        np.random.default_rng(0).normal(size=data.shape), data.index, data.columns
    )
    check_model(models.from_numpyro(own_models.shops), data + prices, regressors={"price": prices})
    check_model(models.from_numpyro(own_models.drifting_noise), data["y0"])
    seasonal = models.from_numpyro(own_models.trend_and_seasonal)
    check_model(seasonal, jaxssm.datasets.co2()[:60], methods=["mle"])
