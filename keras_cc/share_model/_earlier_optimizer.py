"""Optimizers that 0.3.0 saved. They have slots for the spread's weights, which it trained."""

import functools
from typing import Any

import keras

_NAME = "earlier_spread"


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
