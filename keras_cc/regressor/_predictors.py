"""From a user's columns to numbers."""

import re
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

_MANY_LEVELS = 5  # A column with this many categories gets a ridge of its own.
NUMBERS, DATES, DURATIONS = "numbers", "dates", "durations"
_KINDS = {
    **dict.fromkeys(["datetime64", "datetime", "date", "period"], DATES),
    **dict.fromkeys(["timedelta64", "timedelta"], DURATIONS),
}
# A year with a month, or three parts. It keeps pandas from reading "3", "May" or "1-5" as a date.
_LIKE_A_DATE = re.compile(r"\b(19|20)\d\d[-/.]\d|\w[-/., ]+(19|20)\d\d\b|\b\d\d?([-/.])\w+\3\d\d\b")


class Number(NamedTuple):
    name: Any
    low: float
    high: float
    kind: str = NUMBERS  # Dates are days since 1970, and durations are days.

    def encode(self, column: pd.Series) -> np.ndarray:
        _require_complete(column, self.name)
        if _kind_of(column) != self.kind:
            raise ValueError(
                f"Column {self.name!r} held {self.kind} in the fit, but has the dtype "
                f"{column.dtype}. Convert it, as with pd.to_datetime or pd.to_timedelta."
            )
        values, span = _numbers(column, self.name), self.high - self.low
        far = (values < self.low - span) | (values > self.high + span)
        if far.any():
            warnings.warn(
                f"Column {self.name!r} has {values[far][0]:g}, far outside its fitted range of "
                f"{self.low:g} to {self.high:g}. Check its units: that prediction is a guess.",
                stacklevel=2,
            )
        return values[:, None] if span else np.full((len(values), 1), self.low)


class Category(NamedTuple):
    name: Any
    levels: pd.Index

    def codes(self, column: pd.Series) -> np.ndarray:
        """-1 for a level that was not fitted."""
        _require_complete(column, self.name)
        return np.asarray(self.levels.get_indexer(column.astype(object)))

    def encode(self, column: pd.Series) -> np.ndarray:
        """An indicator for each level. The last is for unseen ones, so it keeps its prior."""
        codes = self.codes(column)
        if (codes < 0).any():
            warnings.warn(
                f"Column {self.name!r} has categories that were not in the fit: "
                f"{list(column[codes < 0].unique()[:5])}. They get the average category's shares, "
                "with wider intervals. Check their spelling.",
                stacklevel=2,
            )
        count = len(self.levels) + 1
        return np.asarray(codes[:, None] % count == np.arange(count), float)


class Predictors:
    """The columns of X as they were in the fit."""

    def __init__(self, frame: pd.DataFrame, groups: Any) -> None:
        self.group_place = None if groups is None else _place_of(groups, frame, "groups")
        self.columns: dict[Any, Any] = {
            place: _describe(name, column, place == self.group_place)
            for place, (name, column) in enumerate(frame.items())
        }
        self.group: Any = self.columns.pop(self.group_place, None)
        widths = [
            len(c.levels) + 1 if isinstance(c, Category) else 1 for c in self.columns.values()
        ]
        self.starts = np.cumsum([1, *widths])  # The intercept comes first.
        self.is_number = np.repeat(
            [False, *(isinstance(c, Number) for c in self.columns.values())], [1, *widths]
        )
        own = [place + 1 if width > _MANY_LEVELS else 0 for place, width in enumerate(widths)]
        self.ridge_of = np.repeat([-1, *own], [1, *widths])

    def encode(self, frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """The unscaled features, and each row's group, or -1."""
        parts = [column.encode(frame.iloc[:, place]) for place, column in self.columns.items()]
        groups = np.full(len(frame), -1)
        if self.group is not None:
            groups = self.group.codes(frame.iloc[:, self.group_place])
        return np.hstack([np.ones((len(frame), 1)), *parts]), groups

    def forget_groups(self) -> None:
        self.group = self.group._replace(levels=self.group.levels[:0])

    def scaling(self, x: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The centre and the scale of each feature. They make a constant one exactly 0."""
        varies = np.ptp(x, axis=0) > 0
        centre = np.where(varies, np.average(x, 0, weight), x[0]) * (self.ridge_of >= 0)
        spread = np.sqrt(np.average((x - centre) ** 2, 0, weight))
        return centre, np.where(self.is_number & varies, spread, 1.0)

    def features_of(self, columns: Any, frame: pd.DataFrame) -> np.ndarray:
        """The places of the features for the argument `dispersion`."""
        if isinstance(columns, str) and columns == "auto":
            return np.arange(1, self.starts[-1])
        given = [] if columns is None else [columns] if np.ndim(columns) == 0 else columns
        places = [_place_of(column, frame, "dispersion") for column in given]
        if self.group_place in places:
            raise ValueError("`dispersion` cannot hold the column of `groups`. Leave it out.")
        owners = np.repeat([-1, *self.columns], np.diff([0, *self.starts]))
        return np.flatnonzero(np.isin(owners, places))

    def effects(self) -> tuple[list[Any], np.ndarray]:
        """A name for each effect, and the change in the features that it stands for."""
        units, names = np.eye(self.starts[-1]), ["intercept"]
        changes = [units[0].copy()]
        for start, column in zip(self.starts, self.columns.values(), strict=False):
            if isinstance(column, Number):
                names.append(column.name)
                changes.append(units[start])
                continue
            changes[0] = changes[0] + units[start]
            names.extend(f"{column.name}[{level}]" for level in column.levels[1:])
            changes.extend(units[start + 1 : start + len(column.levels)] - units[start])
        return names, np.array(changes)


def _place_of(column: Any, frame: pd.DataFrame, argument: str) -> int:
    if np.ndim(column) == 0 and column in frame.columns:
        return list(frame.columns).index(column)
    if isinstance(column, int | np.integer) and -frame.shape[1] <= column < frame.shape[1]:
        return int(column % frame.shape[1])
    raise ValueError(
        f"`{argument}` takes the name or the position of a column of X, which has {list(frame)}. "
        f"Received {column!r}."
    )


def _describe(name: Any, column: pd.Series, is_group: bool) -> Number | Category:
    _require_complete(column, name)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return Category(name, column.cat.remove_unused_categories().cat.categories.astype(object))
    if is_group or types.infer_dtype(column) == "string":
        levels = pd.Index(sorted(column.unique(), key=str), dtype=object)
        if not is_group and _are_dates(levels):
            warnings.warn(
                f"Column {name!r} holds dates as text, so each is a category of its own, and "
                "there is no trend. Parse it with pd.to_datetime, or to keep it so, give it the "
                'dtype "category".',
                stacklevel=2,
            )
        return Category(name, levels)
    values = _numbers(column, name)
    return Number(name, values.min(), values.max(), _kind_of(column))


def _are_dates(texts: pd.Index) -> bool:
    if not all(map(_LIKE_A_DATE.search, texts)):
        return False
    with warnings.catch_warnings(action="ignore"):
        return bool(pd.to_datetime(texts, "coerce", format="mixed", utc=True).notna().all())


def _kind_of(column: pd.Series) -> str:
    return _KINDS.get(types.infer_dtype(column), NUMBERS)


def _numbers(column: pd.Series, name: Any) -> np.ndarray:
    if _kind_of(column) == DURATIONS:
        return np.asarray(pd.to_timedelta(column) / pd.Timedelta(days=1), float)
    if _kind_of(column) == DATES:
        is_period = types.infer_dtype(column) == "period"
        times = pd.PeriodIndex(column).to_timestamp() if is_period else column
        elapsed = pd.to_datetime(times, utc=True) - pd.Timestamp("1970-01-01", tz="UTC")
        return np.asarray(elapsed / pd.Timedelta(days=1), float)
    remedy = "Make it all numbers, or all text for categories."
    if column.dtype.kind == "c":
        raise ValueError(f"Column {name!r} has the dtype {column.dtype}. {remedy}")
    try:
        values = np.asarray(column, float)
    except (TypeError, ValueError) as error:
        raise type(error)(f"Column {name!r}: {error}. {remedy}") from None
    if not np.isfinite(values).all():
        raise ValueError(f"Column {name!r} of X contains inf. Correct or drop those rows.")
    return values


def _require_complete(column: pd.Series, name: Any) -> None:
    if column.isna().any():
        raise ValueError(
            f"Column {name!r} of X has missing values (NaN), first in row "
            f"{column.index[column.isna()][0]}. Fill them in or drop those rows."
        )
