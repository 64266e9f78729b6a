"""Checks that every result of a ready-made model must pass."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import xarray as xr
from numpyro.infer import MCMC, NUTS
from pandas.testing import assert_frame_equal

import jaxssm

QUICK = {"num_samples": 500, "num_warmup": 300, "progress_bar": False}


def macro():
    raw = jaxssm.datasets.us_macro()
    frame = raw[["infl", "unemp", "tbilrate"]].assign(growth=400 * np.log(raw["realgdp"]).diff())
    return frame.iloc[1:][["growth", "unemp", "tbilrate", "infl"]]


def check_result(result, folder, **options):
    """Its tables are ordered, its plots draw, and a saved copy gives the same of everything."""
    result.save(folder / "result.nc")
    loaded = jaxssm.models.load(folder / "result.nc")
    assert str(loaded) == str(result)
    assert_frame_equal(loaded.data, result.data)
    for method, args in [("forecast", {"steps": 3, **options})] + [
        ("paths", {"name": name}) for name in result._path_names
    ]:
        table = getattr(result, method)(**args)
        assert_frame_equal(getattr(loaded, method)(**args), table)
        assert (table["lower"] <= table["upper"]).all(axis=None)
    for figure in result.plot(), result.plot_forecast(3, **options):
        figure.canvas.draw()
        assert all(axis.collections and axis.lines for axis in figure.axes)
        plt.close(figure)
    return loaded


def check_agreement(*summaries):
    """Posterior means differ by no more than their Monte Carlo errors explain."""
    first = summaries[0].dropna()
    for other in summaries[1:]:
        other = other.loc[first.index]
        error = np.sqrt(sum(table["sd"] ** 2 / table["ess"] for table in (first, other)))
        assert (np.abs(first["mean"] - other["mean"]) / error).max() < 4.5


def as_numpyro(model, parameters, regressors=None):
    """The NumPyro function of a model's `parameters` and `build`."""
    priors = {name: getattr(given, "prior", given) for name, given in parameters.items()}

    def function(y):
        params = {name: numpyro.sample(name, prior) for name, prior in priors.items()}
        numpyro.sample("y", jaxssm.StateSpace(model.build(params, regressors or {}), len(y)), obs=y)

    return function


def plain_nuts(model, y, **options):
    """Draws by NumPyro's own sampler, (chains, draws, …)."""
    kernel = NUTS(model, target_accept_prob=0.9, **options)
    mcmc = MCMC(kernel, num_warmup=700, num_samples=1000, num_chains=2, progress_bar=False)
    mcmc.run(jax.random.key(0), y)
    return jax.device_get(mcmc.get_samples(group_by_chain=True))


def summary_of(draws, like):
    """Of such draws, labelled as a result labels its own."""
    posterior = like.idata.posterior
    variables = {name: (posterior[name].dims, value) for name, value in draws.items()}
    coords = {name: value for name, value in posterior.coords.items() if name != "draw"}
    groups = {"posterior": xr.Dataset(variables, coords)}
    return type(like)(like.model, like._fit._replace(groups=groups)).summary()
