"""Settings and labels as JSON, and back again without loss.

A list and a plain value stand for themselves. Anything else is an object with one key, its kind.
"""

import datetime
import decimal
import uuid
from typing import Any

import jax
import numpy as np
import pandas as pd

Arrays = dict[str, np.ndarray]


def encode(value: Any, arrays: Arrays) -> Any:
    """An array is put into `arrays`, and leaves its name."""
    if isinstance(value, dict):
        return {"items": [[encode(part, arrays) for part in item] for item in value.items()]}
    if isinstance(value, tuple):
        return {"tuple": [encode(item, arrays) for item in value]}
    if isinstance(value, list | range):
        if set(map(type, value)) <= {int, float, str}:
            return list(value)
        return [encode(item, arrays) for item in value]
    if isinstance(value, uuid.UUID | decimal.Decimal):
        return {"uuid" if isinstance(value, uuid.UUID) else "decimal": str(value)}
    if isinstance(value, pd.Index):
        return {"index": encode(_describe(value), arrays)}
    if isinstance(value, pd.Timestamp | pd.Period | pd.Timedelta | np.datetime64):
        return {"label": encode(pd.Index([value]), arrays)}
    if isinstance(value, pd.Interval):
        return {"interval": encode([value.left, value.right, value.closed], arrays)}
    for kind in datetime.datetime, datetime.date, datetime.time:
        if isinstance(value, kind):
            return {kind.__name__: value.isoformat()}
    if isinstance(value, datetime.timedelta):
        return {"timedelta": [value.days, value.seconds, value.microseconds]}
    if isinstance(value, bytes):
        return {"bytes": value.hex()}
    if hasattr(value, "__array__") and np.ndim(value):
        array = np.asarray(value)
        arrays[name := f"setting_{len(arrays)}"] = (
            array.astype(float) if array.dtype == object else array
        )
        return {"array": name}
    value = value.item() if hasattr(value, "item") else value
    return value if value is None or isinstance(value, bool | int | float) else str(value)


def is_plain(value: object) -> bool:
    """Whether `decode` gives it back as it is."""
    if type(value) is dict:
        return all(map(is_plain, value.items()))
    if type(value) in (tuple, list):
        return all(map(is_plain, value))  # type: ignore[call-overload]
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return value.dtype.kind in "biuf"
    return value is None or type(value) in (bool, int, float, str) or isinstance(value, pd.Index)


def decode(value: Any, arrays: Arrays) -> Any:
    if isinstance(value, list):
        is_flat = set(map(type, value)).isdisjoint({list, dict})
        return value if is_flat else [decode(item, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    readers: dict[str, Any] = {
        "array": arrays.__getitem__,
        "items": dict,
        "tuple": tuple,
        "index": _rebuild,
        "label": lambda index: index[0],
        "interval": lambda parts: pd.Interval(*parts),
        "timedelta": lambda parts: datetime.timedelta(*parts),
        "bytes": bytes.fromhex,
        "uuid": uuid.UUID,
        "decimal": decimal.Decimal,
    }
    for clock in datetime.datetime, datetime.date, datetime.time:
        readers[clock.__name__] = clock.fromisoformat
    if kind not in readers:
        raise ValueError(f"The file has a setting of the unknown kind {kind!r}.")
    return readers[kind](decode(content, arrays))


def _zone(index: pd.DatetimeIndex) -> str | float | None:
    """Its name, or else its seconds ahead of UTC."""
    zone = index.tz
    if zone is None or str(zone) == "UTC":
        return zone and "UTC"
    if path := getattr(zone, "_filename", None):
        return "dateutil/" + path.rpartition("zoneinfo/")[2]
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return name
    return index[-1].utcoffset().total_seconds()


def _describe_step(step: Any) -> list[Any] | None:
    if step is None or getattr(pd.offsets, type(step).__name__, None) is not type(step):
        return None
    keywords = {name: value for name, value in step.kwds.items() if name != "calendar"}
    if "holidays" in keywords:
        keywords["holidays"] = [str(day) for day in keywords["holidays"]]
    if (
        "calendar" in step.kwds
        and (np.busdaycalendar(step.weekmask).weekmask != step.calendar.weekmask).any()
    ):
        keywords["weekmask"] = "".join(str(int(day)) for day in step.calendar.weekmask)
    if "calendar" in step.kwds and not step.holidays and len(step.calendar.holidays):
        keywords["holidays"] = [str(day) for day in step.calendar.holidays]
    if hasattr(keywords.get("weekday"), "weekday"):  # one of dateutil's
        return None
    return [type(step).__name__, step.n, step.normalize, keywords]


def _describe(index: pd.Index) -> dict[str, Any]:
    description: dict[str, Any] = {"name": index.name, "dtype": str(index.dtype)}
    if isinstance(index, pd.RangeIndex):
        return description | {"range": [index.start, index.stop, index.step]}
    if isinstance(index, pd.MultiIndex):
        return description | {
            "levels": list(index.levels),
            "codes": [x.tolist() for x in index.codes],
        }
    if isinstance(index, pd.CategoricalIndex):
        parts = [index.codes.tolist(), index.categories, bool(index.ordered)]
        return description | {"categories": parts}
    if isinstance(index, pd.PeriodIndex):
        return description | {"ordinals": index.asi8.tolist()}
    if not isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        return description | {"labels": index.tolist()}
    description |= {"ticks": index.asi8.tolist(), "unit": index.unit}
    zone = _zone(index) if isinstance(index, pd.DatetimeIndex) else None
    return description | {"step": _describe_step(index.freq), "zone": zone}


def _moments(description: dict[str, Any]) -> pd.Index:
    kind = "m8" if description["dtype"].startswith("timedelta") else "M8"
    ticks = np.array(description["ticks"], "i8").view(f"{kind}[{description['unit']}]")
    index, zone = pd.Index(ticks, name=description["name"]), description.get("zone")
    if "zone" not in description and ", " in description["dtype"]:  # format 1
        try:
            zone = pd.api.types.pandas_dtype(description["dtype"]).tz
        except TypeError:
            zone = "dateutil/" + description["dtype"].rpartition("zoneinfo/")[2].rstrip("')]")
    if isinstance(zone, float):
        zone = datetime.timezone(datetime.timedelta(seconds=zone))
    index = index if zone is None else index.tz_localize("UTC").tz_convert(zone)
    step = description.get("freq")
    if parts := description.get("step"):
        calendar = vars(pd.offsets).get(parts[0])
        if not (isinstance(calendar, type) and issubclass(calendar, pd.offsets.BaseOffset)):
            raise ValueError(f"The file names the calendar {parts[0]!r}, which pandas lacks.")
        step = calendar(parts[1], parts[2], **parts[3])
    try:
        return type(index)(index, freq=step)
    except ValueError:  # Format 1 kept only the name of a calendar, without its holidays.
        return index


def _rebuild(description: dict[str, Any]) -> pd.Index:
    dtype, name = description["dtype"], description["name"]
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
        return _moments(description)
    # What holds text depends on the version of pandas, and format 1 wrote intervals as text.
    dtype = None if dtype == "str" or dtype.startswith(("interval", "category")) else dtype
    try:
        return pd.Index(description["labels"], dtype, name=name, tupleize_cols=False)
    except (TypeError, ValueError, ImportError, NotImplementedError):  # as for Arrow's decimals
        return pd.Index(description["labels"], name=name, tupleize_cols=False)
