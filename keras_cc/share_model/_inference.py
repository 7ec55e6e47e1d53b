"""Runs a network in inference mode, over any data that `predict` takes."""

import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import keras
import numpy as np
from keras import ops

from keras_cc._backend import Tensor, restoring
from keras_cc._checks import as_targets, as_tensor
from keras_cc._hub import require_preprocessed
from keras_cc._marks import row_weights
from keras_cc._outputs import single

_COMPILED: Any = weakref.WeakKeyDictionary()  # Kept apart from the model, which Keras would save.


class Batch(NamedTuple):
    """`[..., K]` logits and targets, with a mask and a weight for each row."""

    logits: np.ndarray
    mask: np.ndarray
    weight: np.ndarray
    targets: np.ndarray | None = None

    def rows(self, y: Any = None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`[rows, K]` logits and targets, and `[rows]` weights. A masked row becomes padding."""
        if y is None and self.targets is None:
            raise ValueError("The data has no targets. Pass them as `y`.")
        given = self.targets if y is None else y
        if not (isinstance(given, np.ndarray) and given.shape == self.logits.shape):
            given = ops.convert_to_numpy(as_targets(given, self.logits, dtype="float32"))
        targets = np.where(self.mask[..., None] != 0, given, 0).astype("float32")
        shape = -1, self.logits.shape[-1]
        return self.logits.reshape(shape), targets.reshape(shape), self.weight.ravel()


def read(
    owner: keras.Model, x: Any, labelled: bool, take: Callable[[Batch], Any], **arguments: Any
) -> None:
    """Hands each batch to `take`, which may return True to stop.

    If `labelled`, the data's targets and weights are read too.
    """
    network = owner.network
    require_preprocessed([network], x)
    eagerly = owner.run_eagerly or getattr(network, "run_eagerly", False)
    settings = labelled, eagerly, owner.jit_compile and not eagerly
    groups = network.trainable_variables, network.non_trainable_variables
    variables = [[id(variable) for variable in group] for group in groups]
    if _COMPILED.get(owner, (None,))[0] != variables:
        _COMPILED[owner] = variables, {}
    models = _COMPILED[owner][1]
    if settings not in models:
        models[settings] = _Logits(network, *settings)
    model = models[settings]
    model.take, model.has_read = take, False
    try:
        with restoring(network.variables):
            model.predict(x, **arguments)
    except UnboundLocalError:  # That is how Keras meets empty data.
        if model.has_read:
            raise
    finally:
        model.take = None


def read_all(owner: keras.Model, x: Any, labelled: bool, **arguments: Any) -> Batch:
    batches: list[Batch] = []
    read(owner, x, labelled, batches.append, **arguments)
    if not batches:
        raise ValueError("The data has no rows. If it is a stream, it may have been read already.")
    parts = zip(*batches, strict=True)
    return Batch(*(None if part[0] is None else np.concatenate(part) for part in parts))  # type: ignore[arg-type]


def per_row(weight: Any, rank: int) -> Any:
    """Weights that broadcast with rows of this rank. One for an example is for all its rows."""
    weight = weight[..., 0] if len(weight.shape) > rank else weight
    return weight[(..., *[None] * (rank - len(weight.shape)))]


class _Logits(keras.Model):
    """Its `predict` passes each batch on and keeps none, so its memory does not grow."""

    take: Any = None

    def __init__(
        self, network: keras.Model, labelled: bool, run_eagerly: bool, jit_compile: bool
    ) -> None:
        super().__init__(autocast=False, name="logits")
        self.network, self.labelled = network, labelled
        self.run_eagerly, self.jit_compile = run_eagerly, jit_compile
        self.built = network.built  # Or Keras would spend a batch on building it.

    def call(self, inputs: Any) -> dict[str, Tensor]:
        logits = single(self.network(inputs, training=False), "output")
        ones, mask = ops.ones_like(logits[..., 0], "float32"), row_weights(logits)
        return {
            "logits": ops.cast(logits, "float32"),
            "mask": ones if mask is None else ones * mask,
            "weight": ones,
        }

    def predict_step(self, *arguments: Any) -> Any:
        result = super().predict_step(*arguments)
        found = result[0] if isinstance(result, tuple) else result  # JAX adds its variables.
        _, y, weight = keras.utils.unpack_x_y_sample_weight(arguments[-1])
        if self.labelled and y is not None:
            found["targets"] = as_tensor(single(y, "y"), "float32")
        if self.labelled and weight is not None:
            weight = as_tensor(single(weight, "array of weights"), "float32")
            found["weight"] = found["weight"] * per_row(weight, len(found["weight"].shape))
        return result

    def make_predict_function(self, force: bool = False) -> Any:
        if getattr(self, "predict_function", None) is None or force:
            super().make_predict_function(True)
            step: Any = self.predict_function
            self.predict_function: Any = lambda *arguments: self._pass_on(step(*arguments))
        return self.predict_function

    def _pass_on(self, result: Any) -> Any:
        found, *state = result if isinstance(result, tuple) else (result,)
        batch = Batch(**{name: ops.convert_to_numpy(values) for name, values in found.items()})
        self.stop_predicting, self.has_read = bool(self.take(batch)), True
        nothing = ops.zeros((1,))
        return (nothing, *state) if state else nothing
