"""Reads users' labelled data, and labels and stores results. Private.

Read `frames.py` first: every model's data pass through it.

One table of data:

- `frames.py`: from what a user holds to a frame of floats with a row for each period.
- `foreign.py`, `raw_frames.py`: convert other libraries' tables, and catch files that were misread.
- `regressors.py`: matches the rows of regressors to the periods.
- `quarters.py`: puts quarterly series beside monthly ones.
- `conditions.py`: reads `given`, the future values of a conditional forecast.
- `date_warnings.py`: warns where a function that goes by position gets dates that disagree.
- `rounding.py`: finds regressors that are zero but for rounding.

Dates:

- `dates.py`: makes a time index, and finds the columns that hold it.
- `parse_dates.py`, `date_forms.py`: parse dates that are text.
- `calendars.py`, `spacing.py`: find which periods the labels skip, and which follow them.
- `label_matching.py`: writes labels as another index writes the same periods.

Many series:

- `batches.py`: reads them into padded arrays, for the batch functions.
- `panels.py`, `long_frames.py`, `timelines.py`, `ragged.py`: read them with a span and a calendar
  for each series, for a model's batches.

Results and files:

- `idata.py`, `lazy.py`: results as ArviZ and xarray data.
- `storage.py`, `encoding.py`, `files.py`: saved results, their JSON, and safe netCDF files.
- `checkpoints.py`, `digests.py`: finished pieces of a run, and the digest that identifies the run.

This folder may import `inference`, `components` and `regions`, which share its layer, and the parts
below them: `laplace`, `kalman`, `precision`, `spec`, `linalg`, `programs`, `native`, `unstable` and
`aliases`.
"""
