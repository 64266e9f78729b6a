"""Tries a model on the laws that every model must obey, by `check_model`."""

# Read `check.py` first. It holds `check_model`, and the table from each law's name to its function.
#
#   trial.py              a model with its data and one method of fitting, which every law takes
#   laws.py               what one result must do: its methods, intervals, updates and files
#   invariance_laws.py    other units, spellings of dates and orders of columns change nothing
#   batch_law.py          a batch equals single fits
#   condition_law.py      a conditional forecast honours its conditions
#   structure_law.py      a VAR's variance shares and historical parts add up
#   awkward_laws.py       outliers, seasons that are never observed, and other libraries' tables
#
# This folder is in the top layer, so it may import any part of the package.
# These notes are comments because the docstring is shown in the public reference.

from jaxssm.testing.check import check_model

__all__ = ["check_model"]
