"""Results saved by every release still open whole.

Running this file writes the samples of the current format. Those of a released one never change.
"""

import shutil
import warnings
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import jaxssm
import stored_batches
from jaxssm.components import ARMA, Cycle, Level, Regression
from jaxssm.labelled import idata, storage
from jaxssm.models import TVPVAR, VAR, DynamicFactor, FactorVAR, Minnesota, Structural, from_numpyro
from own_models import OutputGap, drifting_noise, log_output
from results import macro

STORED = Path(__file__).with_name("stored")
SHORT = {"num_samples": 4, "num_warmup": 50, "progress_bar": False}
DATA = macro().iloc[:30]
FITS = {
    "structural_mle": lambda: Structural(
        Level() + ARMA(order=(1, 0)) + Regression(np.arange(100) >= 28, name="dam")
    ).fit_mle(jaxssm.datasets.nile()),
    "structural": lambda: Structural(Level() + Cycle(), noise="full").fit(
        DATA[["tbilrate", "infl"]].to_timestamp(), **SHORT
    ),
    "tvp_var": lambda: TVPVAR(volatility="stochastic", lower_bound={"tbilrate": 0.0}).fit(
        DATA[["unemp", "tbilrate"]], **SHORT
    ),
    "var": lambda: VAR(2, Minnesota(own_lag={"infl": 0}), "stochastic", "student_t").fit(
        DATA[["unemp", "infl"]].mask(DATA["infl"] > 4.5), **SHORT
    ),
    "var_mle": lambda: VAR(2).fit_mle(DATA[["unemp", "tbilrate"]]),
    "factor_var": lambda: FactorVAR().fit(DATA.to_numpy(), **SHORT),
    "own_model": lambda: OutputGap().fit_mle(log_output()[:60]),
    "numpyro": lambda: from_numpyro(drifting_noise).fit(DATA["infl"], **SHORT),
    "dynamic_factor": lambda: DynamicFactor(1, idiosyncratic_lags=1).fit(macro().iloc[:80]),
}


def report(result):
    """What the result says of itself, labelled by text."""
    tables = {
        "data": result.data,
        "summary": result.summary().iloc[:, :2],
        "paths": result.paths()["mean"],
    }
    values = {
        f"{name} {row} {column}": value
        for name, table in tables.items()
        for column in table
        for row, value in table[column].iloc[:: 1 if name == "summary" else 29].items()
    }
    return pd.Series(values, name="value")


@pytest.mark.parametrize(
    "path", sorted(STORED.glob("*/*.nc")), ids=lambda path: f"{path.parent.name}-{path.stem}"
)
def test_a_stored_result_opens_whole(path):
    model = from_numpyro(drifting_noise) if path.stem == "numpyro" else None
    result = jaxssm.models.load(path, model=model)
    expected = pd.read_csv(path.with_suffix(".csv"), index_col=0)["value"]
    assert_allclose(report(result)[expected.index], expected, rtol=1e-7)
    groups = idata.to_groups(result.idata)
    with xr.open_datatree(path, engine="h5netcdf") as tree:
        for name in set(tree.children) - {"jaxssm_settings"}:
            xr.testing.assert_equal(groups[name], tree[name].to_dataset())
    future = {"regressors": np.ones(2)} if path.stem == "structural_mle" else {}
    ahead = result.forecast(2, **future)
    assert np.isfinite(ahead).all(axis=None)
    last_values = result.data.ffill().iloc[-1]
    assert ((ahead["mean"] - last_values).abs() < 5 * ahead["sd"]).all(axis=None)
    assert (ahead["sd"] < 3 * result.data.std()).all(axis=None)


@pytest.mark.parametrize(
    "path", sorted(STORED.glob("*/batches/*.nc")), ids=lambda x: f"{x.parts[-3]}-{x.stem}"
)
def test_a_stored_batch_opens_whole(path, tmp_path):
    expected = pd.read_csv(path.with_suffix(".csv"), index_col=0)["value"]
    if path.stem == "counts":  # Those releases' criteria of counts were wrong. See test_counts.py.
        expected = expected[~expected.index.str.endswith((" aic", " bic"))]
    jaxssm.models.load(path).save(tmp_path / "again.nc")
    for batch in map(jaxssm.models.load, (path, tmp_path / "again.nc")):
        assert_allclose(
            stored_batches.report(batch, path.stem)[expected.index], expected, rtol=1e-6
        )
        assert list(batch) == ["a", "flat", "b", "twice"]
        assert "two rows" in batch.status["twice"] and "constant" in batch.status["flat"]


def run_with_checkpoint(kind, folder):
    nile, options = jaxssm.datasets.nile().to_numpy(), {"checkpoint": folder, "progress_bar": False}
    if kind == "chain":
        return Structural(Level()).fit(
            nile[:12], num_samples=3, num_warmup=2, num_chains=1, **options
        )
    positive = {"var": dist.constraints.positive}
    return jaxssm.fit_mle_batch(
        lambda p: Level(p["var"]).build(obs_var=15099.0),
        [nile, nile[:50]],
        {"var": 1.0},
        constraints=positive,
        **options,
    )


@pytest.mark.parametrize("kind", ["batch", "chain"])
def test_a_checkpoint_of_an_earlier_release_is_refused_untouched_and_opens(kind, tmp_path):
    folder = shutil.copytree(STORED / "1" / "checkpoints" / kind, tmp_path / kind)
    before = {path.name: path.read_bytes() for path in folder.iterdir()}
    with pytest.raises(ValueError, match=r"cannot resume from it.*It is left as it is"):
        run_with_checkpoint(kind, folder)
    assert {path.name: path.read_bytes() for path in folder.iterdir()} == before
    pieces = [xr.load_dataset(folder / name, engine="h5netcdf") for name in sorted(before)]
    assert all(piece.attrs["jaxssm_format"] == 1 for piece in pieces)
    if kind == "batch":
        assert_allclose(pieces[0]["0"][0], 1469.1, atol=0.1)


def test_the_current_format_has_samples():
    assert {path.stem for path in STORED.glob(f"{storage.FORMAT}/*.nc")} == set(FITS)
    batches = STORED.glob(f"{storage.FORMAT}/batches/*.nc")
    assert {path.stem for path in batches} == set(stored_batches.BATCHES)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxssm.models.ConvergenceWarning)
    folder = STORED / str(storage.FORMAT)
    folder.mkdir(parents=True, exist_ok=True)
    for name, fit in FITS.items():
        result = fit()
        result.save(folder / f"{name}.nc")
        report(result).to_csv(folder / f"{name}.csv")
