"""Soft targets from teachers."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import keras
from keras import ops

from keras_cc import _backend, _family
from keras_cc._backend import Tensor
from keras_cc._checks import RESIDUE, as_tensor
from keras_cc._marks import ETA, LAMBDA, SHARES, TILTED, zero_rows
from keras_cc._outputs import LOGITS, Meaning, heads_in, resolve, shown_by, single
from keras_cc.distillation._holder import LooksAtItsFirstBatch

NOT_PROBABILITIES = (
    "The teacher's outputs contain a negative or NaN value, so they are not probabilities. If "
    "they are a classifier's logits, pass teacher_from_logits=True. For CCHead's logits, leave "
    "that argument out."
)
_UNKNOWN = (
    "The teacher holds a head from keras_cc, but does not show what its outputs are. If they are "
    "that head's, compile the teacher with the loss that trained it. Otherwise pass "
    "teacher_from_logits: True for a classifier's logits, or False for probabilities."
)


def check_temperature(temperature: float) -> None:
    if not 0 < temperature < math.inf:
        raise ValueError(f"`temperature` must be positive and finite. Received {temperature}.")


class Reader:
    """Reads one teacher's outputs. It settles how, and warns of any surprise, only once."""

    def __init__(self, teacher: Any, from_logits: bool | None, sees_values: bool = True) -> None:
        self.teacher, self.from_logits, self.sees_values = teacher, from_logits, sees_values
        self.meaning = Meaning()

    @property
    def needs_values(self) -> bool:
        is_open = self.meaning.kind is None and self.from_logits is None
        return is_open and shown_by(self.teacher).kind is None

    def soften(
        self, outputs: Any, temperature: float, axis: int, weights: Tensor | None, look: bool
    ) -> Tensor:
        """`softmax(logits / temperature)`, without a gradient. With `look`, values can be read.

        A single unit is the second of two classes. Rows of weight zero are not checked.
        """
        outputs = single(outputs, "output from the teacher")
        meaning = self.meaning if self.meaning.kind else self._read(outputs, axis, look)
        values = ops.stop_gradient(as_tensor(outputs))
        if meaning.kind in (ETA, LAMBDA, TILTED):
            rows = ops.moveaxis(values, axis, -1)
            shares = _family.predicted_shares(rows, meaning.kind, meaning.smoothing)
            values = ops.moveaxis(shares, -1, axis)
        if values.shape[axis] == 1:
            other = ops.zeros_like(values) if meaning.kind == LOGITS else 1 - values
            values = ops.concatenate([other, values], axis)
        if meaning.kind != LOGITS:
            values = ops.where((values < 0) & (values > -RESIDUE["float32"]), 0.0, values)
            _backend.require(zero_rows(values, weights, axis) >= 0, NOT_PROBABILITIES)
            values = _family.log_of_probs(values)
        return ops.stop_gradient(ops.softmax(values / temperature, axis))

    def _read(self, outputs: Tensor, axis: int, look: bool) -> Meaning:
        found = resolve(self.teacher, outputs=outputs, values_axis=axis if look else None)
        is_final = look or not (self.needs_values and self.sees_values)
        if is_final and found.kind is None and self.from_logits is None and heads_in(self.teacher):
            raise ValueError(_UNKNOWN)
        if found.kind in (SHARES, ETA, LAMBDA) and self.from_logits is not False:
            _warn(found, self.from_logits)
        if found.kind != TILTED and self.from_logits is not None:
            found = Meaning(LOGITS if self.from_logits else SHARES)
        found = found if found.kind in (SHARES, ETA, LAMBDA, TILTED) else Meaning(LOGITS)
        if look or not self.needs_values or found.kind != LOGITS:
            self.meaning = found
        return found


def _warn(found: Meaning, from_logits: bool | None) -> None:
    fact = "The teacher ends in a softmax or a sigmoid, or gives probabilities in another way"
    remedy = "Pass teacher_from_logits=False"
    if found.kind != SHARES:
        fact = "The teacher emits the CC's parameters, whose mean is its prediction"
        layer = f"CCMean(from_logits={found.kind == ETA}, label_smoothing={found.smoothing:g})"
        remedy = f"End it in {layer} and pass teacher_from_logits=False"
    if from_logits:
        message = f"{fact}, but teacher_from_logits=True takes their softmax. {remedy}."
    else:
        message = f"{fact}, and they are read so. {remedy} to confirm that."
    warnings.warn(message, stacklevel=2)


class Panel:
    """A trainer's teachers, whose soft targets are averaged."""

    def __init__(self, teachers: Sequence[Any], from_logits: bool | None) -> None:
        self.readers = [Reader(teacher, from_logits) for teacher in teachers]

    @property
    def needs_values(self) -> bool:
        return any(reader.needs_values for reader in self.readers)

    def soften(self, outputs: Sequence[Any], *arguments: Any) -> Tensor:
        """Given each teacher's outputs, and the other arguments of `Reader.soften`."""
        pairs = zip(self.readers, outputs, strict=True)
        targets = [reader.soften(own, *arguments) for reader, own in pairs]
        return targets[0] if len(targets) == 1 else sum(targets) / len(targets)


class SoftTargets(LooksAtItsFirstBatch):
    """A model whose `predict` runs each teacher's `predict_step`, and softens batch by batch."""

    def __init__(self, panel: Panel, temperature: float, top_k: int | None, axis: int) -> None:
        super().__init__(autocast=False)
        self.teachers = [
            model if isinstance(model, keras.Model) else keras.Sequential([model])
            for model in (reader.teacher for reader in panel.readers)
        ]
        self.panel, self.temperature, self.top_k, self.axis = panel, temperature, top_k, axis
        self.built = True  # Or Keras would spend a batch on building it.

    def call(self, inputs: Any) -> Any:
        return [teacher(inputs, training=False) for teacher in self.teachers]

    def predict_step(self, *arguments: Any) -> Any:
        if len(arguments) == 1:
            return self._targets([teacher.predict_step(*arguments) for teacher in self.teachers])
        (trainable, others), data = arguments  # On JAX, a step is handed its variables.
        variables = *self.trainable_variables, *self.non_trainable_variables
        values = dict(zip(map(id, variables), (*trainable, *others), strict=True))
        outputs = []
        for teacher in self.teachers:
            groups = teacher.trainable_variables, teacher.non_trainable_variables
            state = tuple([values[id(variable)] for variable in group] for group in groups)
            outputs.append(teacher.predict_step(state, data)[0])
        return self._targets(outputs), others

    def _needs_values(self) -> bool:
        return self.panel.needs_values

    def _targets(self, outputs: Sequence[Any]) -> Any:
        unchecked = ops.zeros(())  # The caller checks, as it can everywhere.
        soft = self.panel.soften(outputs, self.temperature, self.axis, unchecked, self._is_looking)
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
