"""From a user's columns to numbers."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types
from sklearn.utils import check_array

_MANY_LEVELS = 5  # A column with this many categories gets a ridge of its own.


def as_frame(x: Any) -> pd.DataFrame:
    if isinstance(x, pd.DataFrame):
        if not len(x):
            raise ValueError("X has no rows.")
        return x
    if hasattr(x, "columns"):  # Another library's frame.
        return pd.DataFrame({name: np.asarray(x[name]) for name in x.columns})
    x = np.array(x, object) if isinstance(x, list | tuple) else x
    values = check_array(x, dtype=None, ensure_all_finite=False, input_name="X")
    return pd.DataFrame(values, columns=[f"x{index}" for index in range(values.shape[1])])


class Number(NamedTuple):
    name: Any
    low: float
    high: float

    def encode(self, column: pd.Series) -> np.ndarray:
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
        self.group_place = None if groups is None else _place_of(groups, frame)
        self.columns: dict[Any, Any] = {
            place: _describe(name, column, place == self.group_place)
            for place, (name, column) in enumerate(frame.items())
        }
        self.group: Any = self.columns.pop(self.group_place, None)
        if self.group is not None:
            # One row cannot tell its group's intercept from its own noise, so it gets none.
            rows = np.bincount(self.group.codes(frame.iloc[:, self.group_place]))
            self.group = self.group._replace(levels=self.group.levels[rows > 1])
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


def _place_of(groups: Any, frame: pd.DataFrame) -> int:
    if np.ndim(groups) == 0 and groups in frame.columns:
        return list(frame.columns).index(groups)
    if isinstance(groups, int | np.integer) and -frame.shape[1] <= groups < frame.shape[1]:
        return int(groups % frame.shape[1])
    raise ValueError(
        f"`groups` must be the name or the position of a column of X, which has {list(frame)}. "
        f"Received {groups!r}."
    )


def _describe(name: Any, column: pd.Series, is_group: bool) -> Number | Category:
    _require_complete(column, name)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return Category(name, column.cat.remove_unused_categories().cat.categories.astype(object))
    if is_group or types.infer_dtype(column) == "string":
        return Category(name, pd.Index(sorted(column.unique(), key=str), dtype=object))
    values = _numbers(column, name)
    return Number(name, values.min(), values.max())


def _numbers(column: pd.Series, name: Any) -> np.ndarray:
    _require_complete(column, name)
    remedy = "Make it all numbers, or all text for categories."
    if column.dtype.kind in "mMc":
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
