"""Names for the types that many parts of the package share. Private.

An alias that one folder needs stands in that folder, beside the code that makes its values.
"""

import datetime
from collections.abc import Mapping
from typing import Any, TypeAlias, TypeVar

import jax
import numpy as np
import numpy.typing as npt
import pandas as pd

# An array in code that runs both on the host, in NumPy, and inside a JAX program.
AnyArray: TypeAlias = jax.Array | np.ndarray

# For a function that returns JAX's arrays when given JAX's, and NumPy's when given NumPy's.
ArrayT = TypeVar("ArrayT", jax.Array, np.ndarray, AnyArray)

# What a user may pass for an array: also a number, nested lists or a pandas object.
ArrayInput: TypeAlias = npt.ArrayLike | jax.Array

# What a user may pass for data over time. Polars, Arrow and xarray objects count as arrays here.
DataInput: TypeAlias = pd.Series | pd.DataFrame | ArrayInput

# How a user may name one period: by its date, or by its number where the data have no dates.
DateInput: TypeAlias = str | int | datetime.date | np.datetime64 | pd.Period

# The values of a model's parameters, by name.
Params: TypeAlias = Mapping[str, AnyArray]

# Arrays nested in any containers, for code that serves every such structure. mypy cannot check it.
PyTree: TypeAlias = Any
