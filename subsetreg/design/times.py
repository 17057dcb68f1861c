"""Dates and durations as numbers of days, whatever their unit or year."""

import datetime
from typing import Any

import numpy as np
import pandas as pd

DATES = datetime.date | np.datetime64 | pd.Period
DURATIONS = datetime.timedelta | np.timedelta64

_EPOCH = datetime.datetime(1970, 1, 1)
_DAY = datetime.timedelta(days=1)


def days_in(times: Any) -> np.ndarray:
    """Convert NumPy's durations, or its dates counted from 1970. NaT gives NaN."""
    if times.dtype.kind == "M":
        times = times - np.datetime64("1970-01-01")
    return times / np.timedelta64(1, "D")


def days_of(time: Any) -> float:
    """Convert one date or duration. A time with a zone counts in UTC."""
    if isinstance(time, pd.Period):
        time = np.datetime64(time.asfreq("us", "start").ordinal, "us")
    elif isinstance(time, pd.Timestamp | pd.Timedelta):
        time = time.to_numpy()
    if isinstance(time, np.generic):
        return float(days_in(time))
    if isinstance(time, datetime.timedelta):
        return time / _DAY
    if isinstance(time, datetime.datetime):
        ahead = time.utcoffset() or datetime.timedelta()
        return (time.replace(tzinfo=None) - _EPOCH - ahead) / _DAY
    return float(time.toordinal() - _EPOCH.toordinal())
