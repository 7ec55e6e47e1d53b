"""Reads what 0.3.0 saved: other variables for the spread, and optimizer slots for its weights."""

import contextlib
import functools
import os
import shutil
import tempfile
from collections.abc import Iterator
from typing import Any

import h5py
import keras
import numpy as np

from keras_cc.share_model._spread_layer import SpreadLayer

_NAME = "earlier_spread"


@contextlib.contextmanager
def upgraded_file(path: Any, spread: SpreadLayer) -> Iterator[Any]:
    """Yields the path, or that of a converted copy if it is a legacy `.h5` file from 0.3.0.

    Keras's reader for that format asks no layer how to load its variables.
    """
    is_legacy = str(path).endswith((".h5", ".hdf5")) and not str(path).endswith(".weights.h5")
    if not (is_legacy and spread.built and os.path.isfile(path) and _is_earlier(path, spread)):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        copy = shutil.copyfile(path, os.path.join(folder, "converted.h5"))
        with h5py.File(copy, "r+") as file:
            group = _group_of(file, spread)
            raw, rate, _, _ = (group[name][()] for name in group.attrs["weight_names"])
            values = {f"converted_{i}": x for i, x in enumerate(spread.upgraded(raw, rate))}
            group.update(values)
            group.attrs["weight_names"] = np.array(list(values), "S")
        yield copy


def _is_earlier(path: Any, spread: SpreadLayer) -> bool:
    with h5py.File(path, "r") as file:
        group = _group_of(file, spread)
        return group is not None and len(group.attrs.get("weight_names", ())) == 4


def _group_of(file: Any, spread: SpreadLayer) -> Any:
    return file.get("model_weights", file).get(spread.name)


def expect_earlier_state(optimizer: Any, trained: list[keras.Variable], size: int) -> None:
    """Makes the optimizer's next load leave out the slots for `size` further weights.

    Keras hands a file's values to the optimizer itself, so there is no other place to do it.
    """
    while optimizer is not None:
        optimizer.load_own_variables = functools.partial(_load, optimizer, trained, size)
        optimizer = getattr(optimizer, "inner_optimizer", None)


def _load(optimizer: Any, trained: list[keras.Variable], size: int, store: Any) -> None:
    vars(optimizer).pop("load_own_variables")
    if len(store.keys()) > len(optimizer.variables) and optimizer.built:
        twin = type(optimizer).from_config(optimizer.get_config())
        twin.build([*trained, keras.Variable("zeros", (size,), "float32", name=_NAME)])
        if len(store.keys()) == len(twin.variables):
            kept = [i for i, variable in enumerate(twin.variables) if _NAME not in variable.name]
            store = {str(new): store[str(old)] for new, old in enumerate(kept)}
    optimizer.load_own_variables(store)
