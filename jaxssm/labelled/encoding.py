"""Encodes settings and labels as JSON, and decodes them again without loss.

A list and a plain value stand for themselves. Anything else is an object with one key, its kind.
"""

import datetime
import decimal
import uuid
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import numpy as np
import pandas as pd

Json: TypeAlias = "bool | int | float | str | list[Json] | dict[str, Json] | None"
# The arrays among some settings, which are stored beside the JSON, by the names that it has.
SettingArrays: TypeAlias = dict[str, np.ndarray]
# What `_describe_index` says of an index. Its keys, and their types, depend on the kind of index.
_IndexDescription: TypeAlias = dict[str, Any]

_DATETIME_CLASSES = (datetime.datetime, datetime.date, datetime.time)  # A datetime is a date too.


def encode(value: object, arrays: SettingArrays) -> Json:
    """Returns a value as JSON. An array is put into `arrays`, and the JSON has its name."""
    if isinstance(value, dict):
        pairs: list[Json] = [
            [encode(key, arrays), encode(part, arrays)] for key, part in value.items()
        ]
        return {"items": pairs}
    if isinstance(value, tuple):
        return {"tuple": [encode(part, arrays) for part in value]}
    if isinstance(value, list | range):
        if set(map(type, value)) <= {int, float, str}:
            return list(value)
        return [encode(part, arrays) for part in value]
    if isinstance(value, uuid.UUID):
        return {"uuid": str(value)}
    if isinstance(value, decimal.Decimal):
        return {"decimal": str(value)}
    if isinstance(value, pd.Index):
        return {"index": encode(_describe_index(value), arrays)}
    if isinstance(value, pd.Timestamp | pd.Period | pd.Timedelta | np.datetime64):
        return {"label": encode(pd.Index([value]), arrays)}
    if isinstance(value, pd.Interval):
        return {"interval": encode([value.left, value.right, value.closed], arrays)}
    for cls in _DATETIME_CLASSES:
        if isinstance(value, cls):
            return {cls.__name__: value.isoformat()}
    if isinstance(value, datetime.timedelta):
        return {"timedelta": [value.days, value.seconds, value.microseconds]}
    if isinstance(value, bytes):
        return {"bytes": value.hex()}
    if hasattr(value, "__array__") and np.ndim(value):
        array = np.asarray(value)
        name = f"setting_{len(arrays)}"
        arrays[name] = array.astype(float) if array.dtype == object else array
        return {"array": name}
    scalar = value.item() if hasattr(value, "item") else value
    return scalar if scalar is None or isinstance(scalar, bool | int | float) else str(scalar)


def is_plain(value: object) -> bool:
    """Returns whether `decode` gives the value back as it is."""
    if type(value) is dict:
        return all(map(is_plain, value.items()))
    if type(value) is tuple or type(value) is list:
        return all(map(is_plain, value))
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return value.dtype.kind in "biuf"
    return value is None or type(value) in (bool, int, float, str) or isinstance(value, pd.Index)


def decode(encoded: Json, arrays: SettingArrays) -> Any:
    """Returns the value that `encode` turned into this JSON and these arrays."""
    if isinstance(encoded, list):
        is_flat = set(map(type, encoded)).isdisjoint({list, dict})
        return encoded if is_flat else [decode(part, arrays) for part in encoded]
    if not isinstance(encoded, dict):
        return encoded
    ((kind, content),) = encoded.items()
    builders: dict[str, Callable[..., object]] = {
        "array": arrays.__getitem__,
        "items": dict,
        "tuple": tuple,
        "index": _rebuild_index,
        "label": lambda index: index[0],
        "interval": lambda parts: pd.Interval(*parts),
        "timedelta": lambda parts: datetime.timedelta(*parts),
        "bytes": bytes.fromhex,
        "uuid": uuid.UUID,
        "decimal": decimal.Decimal,
    }
    for cls in _DATETIME_CLASSES:
        builders[cls.__name__] = cls.fromisoformat
    if kind not in builders:
        raise ValueError(
            f"The file has a setting of the unknown kind {kind!r}. If a later jaxssm wrote it, "
            "upgrade jaxssm."
        )
    return builders[kind](decode(content, arrays))


def _name_dateutil_zone(path: str) -> str:
    """Returns pandas' name for the zone that dateutil keeps in this file."""
    _, _, name = path.rpartition("zoneinfo/")
    return "dateutil/" + name


def _describe_zone(index: pd.DatetimeIndex) -> str | float | None:
    """Returns the name of an index's time zone, or else its seconds ahead of UTC."""
    zone = index.tz
    if zone is None:
        return None
    if str(zone) == "UTC":
        return "UTC"
    if path := getattr(zone, "_filename", None):
        return _name_dateutil_zone(path)
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)  # zoneinfo's, or pytz's
    return name or index[-1].utcoffset().total_seconds()


def _describe_freq(freq: pd.DateOffset | None) -> list[object] | None:
    """Returns the class name and the arguments of a `freq`, or None if it cannot be rebuilt."""
    if freq is None or getattr(pd.offsets, type(freq).__name__, None) is not type(freq):
        return None
    keywords = {name: value for name, value in freq.kwds.items() if name != "calendar"}
    if "holidays" in keywords:
        keywords["holidays"] = [str(day) for day in keywords["holidays"]]
    if "calendar" in freq.kwds:  # It may hold working days and holidays that the keywords lack.
        if (np.busdaycalendar(freq.weekmask).weekmask != freq.calendar.weekmask).any():
            keywords["weekmask"] = "".join(str(int(day)) for day in freq.calendar.weekmask)
        if not freq.holidays and len(freq.calendar.holidays):
            keywords["holidays"] = [str(day) for day in freq.calendar.holidays]
    if hasattr(keywords.get("weekday"), "weekday"):  # one of dateutil's weekdays
        return None
    return [type(freq).__name__, freq.n, freq.normalize, keywords]


def _describe_index(index: pd.Index) -> _IndexDescription:
    """Returns the parts from which `_rebuild_index` makes an equal index."""
    description: _IndexDescription = {"name": index.name, "dtype": str(index.dtype)}
    if isinstance(index, pd.RangeIndex):
        return description | {"range": [index.start, index.stop, index.step]}
    if isinstance(index, pd.MultiIndex):
        codes = [level_codes.tolist() for level_codes in index.codes]
        return description | {"levels": list(index.levels), "codes": codes}
    if isinstance(index, pd.CategoricalIndex):
        arguments = [index.codes.tolist(), index.categories, bool(index.ordered)]
        return description | {"categories": arguments}
    if isinstance(index, pd.PeriodIndex):
        return description | {"ordinals": index.asi8.tolist()}
    if not isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        return description | {"labels": index.tolist()}
    description |= {"ticks": index.asi8.tolist(), "unit": index.unit}
    zone = _describe_zone(index) if isinstance(index, pd.DatetimeIndex) else None
    return description | {"step": _describe_freq(index.freq), "zone": zone}


def _rebuild_zone(description: _IndexDescription) -> str | datetime.tzinfo | None:
    zone = description.get("zone")
    dtype = description["dtype"]
    if "zone" not in description and ", " in dtype:  # Format 1 had the zone only in the dtype.
        try:
            zone = pd.api.types.pandas_dtype(dtype).tz
        except TypeError:
            zone = _name_dateutil_zone(dtype.rstrip("')]"))
    if isinstance(zone, float):
        return datetime.timezone(datetime.timedelta(seconds=zone))
    return zone


def _rebuild_freq(description: _IndexDescription) -> str | pd.DateOffset | None:
    if not description.get("step"):
        return description.get("freq")  # Format 1 had this name in place of "step".
    class_name, multiple, normalize, keywords = description["step"]
    cls = vars(pd.offsets).get(class_name)
    if not (isinstance(cls, type) and issubclass(cls, pd.offsets.BaseOffset)):
        raise ValueError(
            f"The file names the calendar {class_name!r}, which pandas lacks. Open it with the "
            "version of pandas that saved it."
        )
    return cls(multiple, normalize, **keywords)


def _rebuild_time_index(description: _IndexDescription) -> pd.Index:
    """Returns an index of timestamps or of time differences."""
    type_code = "m8" if description["dtype"].startswith("timedelta") else "M8"
    ticks = np.array(description["ticks"], "i8").view(f"{type_code}[{description['unit']}]")
    index = pd.Index(ticks, name=description["name"])
    zone = _rebuild_zone(description)
    if zone is not None:
        index = index.tz_localize("UTC").tz_convert(zone)
    freq = _rebuild_freq(description)
    try:
        return type(index)(index, freq=freq)
    except ValueError:  # Format 1 kept only the name of a calendar, without its holidays.
        return index


def _rebuild_index(description: _IndexDescription) -> pd.Index:
    """Returns the index that `_describe_index` described."""
    dtype = description["dtype"]
    name = description["name"]
    if "range" in description:
        return pd.RangeIndex(*description["range"], name=name)
    if "levels" in description:
        levels = description["levels"]
        return pd.MultiIndex(levels, description["codes"], names=[level.name for level in levels])
    if "categories" in description:
        return pd.CategoricalIndex(pd.Categorical.from_codes(*description["categories"]), name=name)
    if "ordinals" in description:
        frequency = pd.api.types.pandas_dtype(dtype).freq
        return pd.PeriodIndex.from_ordinals(description["ordinals"], freq=frequency, name=name)
    if "ticks" in description:
        return _rebuild_time_index(description)
    # The dtype for text depends on the version of pandas, and format 1 wrote intervals as text.
    if dtype == "str" or dtype.startswith(("interval", "category")):
        dtype = None
    try:
        return pd.Index(description["labels"], dtype, name=name, tupleize_cols=False)
    except (TypeError, ValueError, ImportError, NotImplementedError):  # as for Arrow's decimals
        return pd.Index(description["labels"], name=name, tupleize_cols=False)
