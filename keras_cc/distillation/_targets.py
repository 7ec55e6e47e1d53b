"""Soft targets from a teacher, and hard targets from labels."""

import math
import warnings
from typing import Any

import keras
from keras import ops

from keras_cc import _backend
from keras_cc._backend import Tensor
from keras_cc._checks import as_tensor
from keras_cc._family import log_of_probs, normalize_targets

_UNLABELLED = "unlabelled"


def check_temperature(temperature: float) -> None:
    if not 0 < temperature < math.inf:
        raise ValueError(f"`temperature` must be positive and finite. Received {temperature}.")


def soft_targets(outputs: Any, temperature: float, from_logits: bool) -> Tensor:
    """`softmax(logits / temperature)` of a teacher's outputs, without a gradient."""
    outputs = keras.tree.flatten(outputs)
    if len(outputs) != 1:
        raise ValueError(
            f"The teacher must have one output. Received {len(outputs)}. Wrap it in a "
            "keras.Model that returns the output to distil."
        )
    values = as_tensor(outputs[0])
    if not from_logits:
        _backend.require(
            values >= 0,
            "The teacher's outputs contain a negative or NaN value, so they are not "
            "probabilities. If they are logits, pass teacher_from_logits=True.",
        )
        values = log_of_probs(values)
    elif _backend.softmax_input(outputs[0]) is not None:
        warnings.warn(
            "The teacher ends in a softmax, but its outputs are read as logits. Pass "
            "teacher_from_logits=False, or remove the activation.",
            stacklevel=2,
        )
    return ops.stop_gradient(ops.softmax(values / temperature))


def keep_weights(x: Any, y: Any = None, sample_weight: Any = None) -> tuple[Any, Any, Any]:
    """Data in a form whose sample weights survive Keras's adapters.

    They drop the weights when there is no `y`, and want one array for each key of a dict.
    """
    if sample_weight is not None and not isinstance(sample_weight, dict):
        y = {_UNLABELLED: sample_weight} if y is None else y
        sample_weight = dict.fromkeys(y, sample_weight) if isinstance(y, dict) else sample_weight
    return x, y, sample_weight


def unpack(y: Any) -> tuple[Tensor | None, Tensor | None]:
    """The soft targets and the labels in `y`; either may be missing."""
    if not isinstance(y, dict):
        return None, y
    if not set(y) <= {"soft_targets", "labels", _UNLABELLED}:
        raise ValueError(
            f"A dict `y` takes the keys 'soft_targets' and 'labels'. Received {list(y)}."
        )
    soft = y.get("soft_targets")
    return None if soft is None else as_tensor(soft, "float32"), y.get("labels")


def one_hot(labels: Tensor, like: Tensor) -> Tensor:
    """Integer or one-hot labels as rows like `like`. An invalid label gives a NaN row."""
    labels = ops.cast(labels, like.dtype)
    if len(labels.shape) < len(like.shape):
        labels = ops.expand_dims(labels, -1)
    if labels.shape[-1] != 1:
        return normalize_targets(labels)[0]
    rows = labels == ops.arange(ops.shape(like)[-1], dtype=like.dtype)
    valid = ops.any(rows, -1, keepdims=True)
    _backend.require(valid, "Class labels must be integers from 0 to K - 1, or one-hot rows.")
    return ops.where(valid, ops.cast(rows, like.dtype), math.nan)
