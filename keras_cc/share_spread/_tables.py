"""Reads arrays and data frames, without importing any library of frames."""

import sys
from typing import Any, NamedTuple

import numpy as np


class Table(NamedTuple):
    """A user's argument as an array of floats, with the names of its columns if it has any."""

    argument: str
    values: np.ndarray
    names: list[str] | None

    @classmethod
    def read(cls, given: Any, argument: str) -> "Table":
        """Reads an array, a list, a tensor, a sparse matrix or a frame."""
        columns = getattr(given, "column_names", getattr(given, "columns", None))
        if hasattr(given, "toarray"):
            given = given.toarray()
        elif hasattr(given, "detach"):
            given = given.detach().cpu().double()
        try:
            if _is_pandas(given):
                given = given.to_numpy(float, na_value=np.nan)
            values = np.asarray(given).astype(float, copy=False)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"`{argument}` must hold only numbers: {error}. Give each category a column of "
                "zeros and ones, as pd.get_dummies does."
            ) from None
        return cls(argument, values, None if columns is None else [str(name) for name in columns])

    def order_for(self, names: list[str] | None) -> list[int] | slice:
        """Returns the index that puts the columns in the order of `names`, if it has just those."""
        own = self.names
        if own is None or names is None or sorted(own) != sorted(names) or len(set(own)) < len(own):
            return slice(None)
        return [own.index(name) for name in names]

    def ordered(self, names: list[str] | None) -> np.ndarray:
        """Returns the values, with their columns in the order of `names` if it has just those."""
        order = self.order_for(names)
        return self.values if isinstance(order, slice) else self.values[..., order]

    def broadcast(self, values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """Broadcasts this argument's values, or raises an error that names it."""
        try:
            return np.broadcast_to(values, shape)
        except ValueError:
            raise ValueError(
                f"`{self.argument}` must broadcast to the shape {shape}, to match `predicted`. "
                f"Received shape {self.values.shape}."
            ) from None


def like(values: np.ndarray, predicted: Any, name: str | None = None) -> Any:
    """Labels a result if `predicted` is a pandas frame.

    With a `name`, the result is a series: of the rows for a log likelihood, and else of the shares.
    """
    if not _is_pandas(predicted) or predicted.ndim != 2:
        return values
    pandas = sys.modules["pandas"]
    if name is None:
        return pandas.DataFrame(values, predicted.index, predicted.columns)
    labels = predicted.index if name == "log_likelihood" else predicted.columns
    return pandas.Series(values, labels, name=name)


def _is_pandas(given: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(given, pandas.DataFrame | pandas.Series)
