"""Any library's table as pandas', and the check that several tables' rows line up."""

import warnings
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from sklearn.utils import check_array


def in_pandas(table: Any) -> Any:
    """Another library's frame or series as pandas'. Anything else stays as it is."""
    if isinstance(table, pd.DataFrame | pd.Series):
        return table
    found = nw.from_native(table, pass_through=True, allow_series=True)
    if isinstance(found, nw.LazyFrame):
        raise ValueError("Received a lazy frame. Compute it first, as with `collect()`.")
    if isinstance(found, nw.DataFrame):
        return pd.DataFrame({name: _column(found[name]) for name in found.columns})
    if isinstance(found, nw.Series):
        return _column(found)
    if hasattr(table, "columns"):  # A frame that narwhals does not know.
        return pd.DataFrame({name: np.asarray(table[name]) for name in table.columns})
    return table


def _column(series: Any) -> pd.Series:
    """It needs no Arrow, as the libraries' own conversions do."""
    # Polars sorts a plain Categorical as text.
    is_ordered = series.dtype == nw.Categorical and not series.implementation.is_polars()
    if series.dtype == nw.Enum or is_ordered:
        levels = series.cat.get_categories().to_list() if is_ordered else series.dtype.categories
        values = pd.Categorical(series.to_list(), list(levels))
    else:
        values = series.to_numpy() if series.dtype.is_numeric() else series.to_list()
    return pd.Series(values, name=series.name or None)


def as_frame(x: Any) -> pd.DataFrame:
    """For X after `in_pandas`."""
    if isinstance(x, pd.DataFrame):
        if not len(x):
            raise ValueError("X has no rows.")
        return x
    x = np.array(x, object) if isinstance(x, list | tuple) else x
    values = check_array(x, dtype=None, ensure_all_finite=False, input_name="X")
    return pd.DataFrame(values, columns=[f"x{index}" for index in range(values.shape[1])])


def warn_of_other_orders(**tables: Any) -> None:
    """For tables that carry the same row labels in different orders."""
    labelled = [(n, t.index) for n, t in tables.items() if isinstance(t, pd.DataFrame | pd.Series)]
    for place, (name, index) in enumerate(labelled):
        for earlier, other in labelled[:place]:
            if len(index) == len(other) and not index.equals(other) and set(index) == set(other):
                warnings.warn(
                    f"`{name}` has the index of `{earlier}` in another order, but rows are paired "
                    f"by position. To pair them by label, pass {name}.loc[{earlier}.index].",
                    stacklevel=4,
                )
                break
