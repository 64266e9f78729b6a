"""Small batches, of which `tests/stored` has a sample in each format.

Running this file with a release writes that release's samples.
"""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from jaxssm.components import Level
from jaxssm.labelled import storage
from jaxssm.models import SARIMAX, Structural

OPTIONS = {"id": "shop", "time": "month", "value": "sales", "progress_bar": False}


def shops():
    """Of other spans, with future prices. One is constant, and one has two rows for a month."""
    rng, months = np.random.default_rng(0), pd.date_range("2020-01-01", periods=34, freq="MS")
    frames = []
    for shop, first, end in ("a", 0, 30), ("flat", 0, 30), ("b", 5, 28), ("twice", 0, 20):
        price, size = rng.normal(size=34), rng.uniform(1, 2, 34)
        sales = rng.poisson(size * np.exp(3 + 0.1 * rng.normal(size=34).cumsum() - 0.2 * price))
        sales = np.where(np.arange(34) < end, 1 if shop == "flat" else sales, np.nan)
        columns = {"shop": shop, "month": months, "sales": sales, "price": price, "size": size}
        frames.append(pd.DataFrame(columns)[first:])
    return pd.concat([*frames, frames[-1][:1]], ignore_index=True)


def fit(model, method="fit_mle_batch", **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return getattr(model, method)(shops(), **OPTIONS, **options)


BATCHES = {
    "sarimax": lambda: fit(SARIMAX((1, 0, 0)), regressors=["price"]),
    "structural": lambda: fit(Structural(Level()), regressors=["price"]),
    "counts": lambda: fit(Structural(Level(), family="poisson"), exposure="size"),
    "posterior": lambda: fit(Structural(Level()), "fit_batch", regressors=["price"], num_kept=4),
}


def report(batch, name):
    """What the batch says of itself, labelled by text."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        forecast = batch.forecast(2, **({"exposure": 2.0} if name == "counts" else {}))
    tables = [batch.summary().iloc[:, :-2], batch["b"].data, forecast.iloc[:, :2]]
    tables.append(batch.posterior() if name == "posterior" else batch.criteria())
    values = {
        f"{row} {column}": value
        for table in tables
        for column in table
        for row, value in table[column].items()
    }
    return pd.Series(values, name="value")


if __name__ == "__main__":
    folder = Path(__file__).with_name("stored") / str(storage.FORMAT) / "batches"
    folder.mkdir(parents=True)
    for name, make in BATCHES.items():
        batch = make()
        batch.save(folder / f"{name}.nc")
        report(batch, name).to_csv(folder / f"{name}.csv")
