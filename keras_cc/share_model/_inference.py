"""Runs a network over any data that `predict` takes, and then its rows in blocks."""

import math
import weakref
from collections.abc import Iterator
from typing import Any

import keras
import numpy as np
from keras import ops

from keras_cc._backend import Tensor, restoring
from keras_cc._checks import as_tensor
from keras_cc._marks import row_weights
from keras_cc._outputs import single

_COMPILED: Any = weakref.WeakKeyDictionary()  # Kept apart from the model, which Keras would save.
_BLOCK = 2**14  # Entries in each step of a progress bar.


def run_network(
    owner: keras.Model, network: keras.Model, x: Any, with_targets: bool, **arguments: Any
) -> Any:
    """The outputs of `_Logits`, which is compiled again only if the network's variables change."""
    groups = network.trainable_variables, network.non_trainable_variables
    key = with_targets, [[id(variable) for variable in group] for group in groups]
    if _COMPILED.get(owner, (None,))[0] != key:
        _COMPILED[owner] = key, _Logits(network, with_targets)
    with restoring(network.variables):
        return _COMPILED[owner][1].predict(x, **arguments)


class _Logits(keras.Model):
    """Predicts a network's logits and its mask, and can pass on the targets of a dataset."""

    def __init__(self, network: keras.Model, with_targets: bool) -> None:
        super().__init__(autocast=False, name="logits")
        self.network, self.with_targets = network, with_targets
        self.built = network.built  # Or Keras would spend a batch on building it.

    def call(self, inputs: Any) -> dict[str, Tensor]:
        logits = single(self.network(inputs, training=False), "output")
        ones, mask = ops.ones_like(logits[..., 0], "float32"), row_weights(logits)
        return {
            "logits": ops.cast(logits, "float32"),
            "kept": ones if mask is None else ones * mask,
        }

    def predict_step(self, *arguments: Any) -> Any:
        found = super().predict_step(*arguments)
        if self.with_targets:
            y = keras.utils.unpack_x_y_sample_weight(arguments[-1])[1]
            if y is None:
                raise ValueError("The data has no targets. Pass them as `y`.")
            # On JAX, a step also returns its variables.
            (found[0] if isinstance(found, tuple) else found)["y"] = as_tensor(
                single(y, "y"), "float32"
            )
        return found


def blocks(rows: np.ndarray, arguments: dict[str, Any]) -> Iterator[slice]:
    """Slices of the rows, with a progress bar unless `predict` was told to be quiet."""
    step = max(_BLOCK // rows.shape[-1], 1)
    count, verbose = math.ceil(len(rows) / step), arguments.get("verbose", "auto")
    bar = keras.utils.Progbar(count, verbose=1 if verbose == "auto" else verbose, unit_name="block")
    for index in range(count):
        yield slice(index * step, (index + 1) * step)
        bar.update(index + 1)
