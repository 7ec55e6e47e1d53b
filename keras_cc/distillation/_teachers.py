"""Soft targets from teachers."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import keras
from keras import ops

from keras_cc import _backend, _family
from keras_cc._backend import Tensor
from keras_cc._checks import as_tensor
from keras_cc._marks import ETA, LAMBDA, SHARES, TILTED, kind_of_tensor, zero_rows
from keras_cc._outputs import LOGITS, compiled_loss, kind_from_graph, meaning_of, single

NOT_PROBABILITIES = (
    "The teacher's outputs contain a negative or NaN value, so they are not probabilities. If "
    "they are logits, pass teacher_from_logits=True."
)
_READINGS = {
    SHARES: "The teacher ends in a softmax or a sigmoid, or gives probabilities in another way",
    ETA: "The teacher emits the CC's logits, whose mean is its prediction",
}
_REMEDIES = {
    SHARES: "Pass teacher_from_logits=False",
    ETA: "End it in CCMean and pass teacher_from_logits=False",
}


def check_temperature(temperature: float) -> None:
    if not 0 < temperature < math.inf:
        raise ValueError(f"`temperature` must be positive and finite. Received {temperature}.")


def kind_of_teacher(teacher: keras.Model) -> str | None:
    """What its graph and its loss show of the outputs, as `kind_from_graph` does."""
    kind = kind_from_graph(teacher)
    trained_as = meaning_of(teacher, compiled_loss(teacher)).kind
    return trained_as if kind in (None, LOGITS) and trained_as in (ETA, TILTED) else kind


def kind_on_record(outputs: Tensor) -> str | None:
    kind = kind_of_tensor(outputs)
    return SHARES if kind == LAMBDA else kind if kind in (SHARES, ETA, TILTED) else None


def reading(found: str | None, from_logits: bool | None) -> str:
    """How to read outputs of the kind `found`. It warns if that may come as a surprise."""
    if found == TILTED:
        return TILTED
    if from_logits is False:
        return SHARES
    if found in _READINGS:
        verdict = (
            "but teacher_from_logits=True takes their softmax"
            if from_logits
            else "and they are read so"
        )
        remedy = "" if from_logits else " to confirm that, or True to take their softmax"
        warnings.warn(f"{_READINGS[found]}, {verdict}. {_REMEDIES[found]}{remedy}.", stacklevel=3)
        return LOGITS if from_logits else found
    return LOGITS


def soften(
    outputs: Any, kind: str, temperature: float, axis: int, weights: Tensor | None = None
) -> Tensor:
    """`softmax(logits / temperature)` of one teacher's outputs, without a gradient.

    A single unit is the second of two classes. Rows of weight zero are not checked.
    """
    values = ops.stop_gradient(as_tensor(single(outputs, "output from the teacher")))
    if kind in (ETA, TILTED):
        shares = _family.predicted_shares(ops.moveaxis(values, axis, -1), kind)
        values = ops.moveaxis(shares, -1, axis)
    if values.shape[axis] == 1:
        other = ops.zeros_like(values) if kind == LOGITS else 1 - values
        values = ops.concatenate([other, values], axis)
    if kind != LOGITS:
        _backend.require(zero_rows(values, weights, axis) >= 0, NOT_PROBABILITIES)
        values = _family.log_of_probs(values)
    return ops.stop_gradient(ops.softmax(values / temperature, axis))


class SoftTargets(keras.Model):
    """A function of the teachers as a model, so that `predict` runs it batch by batch."""

    def __init__(
        self,
        teachers: Sequence[keras.Model],
        function: Callable[..., Tensor],
        top_k: int | None,
        axis: int,
    ) -> None:
        super().__init__(autocast=False)
        self.teachers, self.function, self.top_k, self.axis = list(teachers), function, top_k, axis

    def call(self, inputs: Any) -> Any:
        soft = self.function(inputs, ops.zeros(()))  # The caller checks, as it can everywhere.
        if self.top_k is None:
            return soft
        if self.top_k > (soft.shape[self.axis] or math.inf):
            raise ValueError(
                f"`top_k` must be at most K = {soft.shape[self.axis]}. Received {self.top_k}."
            )
        values, indices = ops.top_k(ops.moveaxis(soft, self.axis, -1), self.top_k)
        return {
            "soft_targets": ops.moveaxis(values, -1, self.axis),
            "indices": ops.moveaxis(ops.cast(indices, "int32"), -1, self.axis),
        }
