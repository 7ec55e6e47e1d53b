"""Soft targets from teachers."""

import functools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import keras
from keras import ops

from keras_cc import _backend, _family
from keras_cc._arrays import Tensor
from keras_cc._checks import as_tensor
from keras_cc._limits import RESIDUE
from keras_cc._marks import ETA, LAMBDA, SHARES, TILTED, cannot_be_probabilities, zero_rows
from keras_cc._output_shares import predicted_shares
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


class Reader:
    """Reads one teacher's outputs. It settles how, and warns of any surprise, only once."""

    def __init__(self, teacher: Any, from_logits: bool | None, sees_values: bool = True) -> None:
        self.teacher, self.from_logits, self.sees_values = teacher, from_logits, sees_values
        self.meaning = Meaning()

    @property
    def needs_values(self) -> bool:
        if self.meaning.kind is not None or self.from_logits is not None:
            return False
        shown = shown_by(self.teacher)
        return shown.kind is None or shown.is_hearsay

    def soften(
        self, outputs: Any, temperature: float, axis: int, weights: Tensor | None, look: bool
    ) -> Tensor:
        """`softmax(logits / temperature)`, without a gradient. With `look`, values can be read.

        A single unit is the second of two classes. Rows of weight zero are not checked.
        """
        outputs = single(outputs, "output from the teacher")
        meaning = self.meaning if self.meaning.kind else self._read(outputs, axis, look)
        values = ops.stop_gradient(as_tensor(outputs))
        if meaning.is_hearsay:  # Its values could not be read, so the step decides.
            plain = _as_logits(values, Meaning(LOGITS), axis, None)
            read = _as_logits(values, meaning, axis, ops.zeros(()))
            logits = ops.where(cannot_be_probabilities(values), plain, read)
        else:
            logits = _as_logits(values, meaning, axis, weights)
        return ops.stop_gradient(ops.softmax(logits / temperature, axis))

    def _read(self, outputs: Tensor, axis: int, look: bool) -> Meaning:
        found = resolve(self.teacher, outputs=outputs, values_axis=axis if look else None)
        is_final = look or not (self.needs_values and self.sees_values)
        if is_final and found.kind is None and self.from_logits is None and heads_in(self.teacher):
            raise ValueError(_UNKNOWN)
        if found.is_hearsay and self.from_logits is None:
            return found
        if found.kind in (SHARES, ETA, LAMBDA) and self.from_logits is not False:
            _warn(found, self.from_logits)
        if found.kind != TILTED and self.from_logits is not None:
            found = Meaning(LOGITS if self.from_logits else SHARES)
        found = found if found.kind in (SHARES, ETA, LAMBDA, TILTED) else Meaning(LOGITS)
        if look or not self.needs_values or found.kind != LOGITS:
            self.meaning = found
        return found


def _as_logits(values: Tensor, meaning: Meaning, axis: int, weights: Tensor | None) -> Tensor:
    if meaning.kind in (ETA, LAMBDA, TILTED):
        rows = ops.moveaxis(values, axis, -1)
        shares = predicted_shares(rows, meaning.kind, meaning.smoothing)
        values = ops.moveaxis(shares, -1, axis)
    if values.shape[axis] == 1:
        other = ops.zeros_like(values) if meaning.kind == LOGITS else 1 - values
        values = ops.concatenate([other, values], axis)
    if meaning.kind == LOGITS:
        return values
    values = ops.where((values < 0) & (values > -RESIDUE["float32"]), 0.0, values)
    _backend.require(zero_rows(values, weights, axis) >= 0, NOT_PROBABILITIES)
    return _family.log_of_probs(values)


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
    """A model whose `predict` runs the teachers, and softens batch by batch.

    It follows a teacher's own `predict_step` where that gives what `call` gives in shape.
    """

    def __init__(self, panel: Panel, temperature: float, top_k: int | None, axis: int) -> None:
        super().__init__(autocast=False)
        self.teachers = [
            model if isinstance(model, keras.Model) else keras.Sequential([model])
            for model in (reader.teacher for reader in panel.readers)
        ]
        self.panel, self.temperature, self.top_k, self.axis = panel, temperature, top_k, axis
        self._steps: dict[int, Callable[..., Any]] = {}  # The one to follow, for each teacher.
        self.built = True  # Or Keras would spend a batch on building it.

    def call(self, inputs: Any) -> Any:
        return [teacher(inputs, training=False) for teacher in self.teachers]

    def predict_step(self, *arguments: Any) -> Any:
        if len(arguments) == 1:
            return self._targets([self._run(teacher, *arguments) for teacher in self.teachers])
        (trainable, others), data = arguments  # On JAX, a step is handed its variables.
        variables = *self.trainable_variables, *self.non_trainable_variables
        values = dict(zip(map(id, variables), (*trainable, *others), strict=True))
        outputs = []
        for teacher in self.teachers:
            groups = teacher.trainable_variables, teacher.non_trainable_variables
            state = tuple([values[id(variable)] for variable in group] for group in groups)
            outputs.append(self._run(teacher, state, data)[0])
        return self._targets(outputs), others

    def _run(self, teacher: keras.Model, *arguments: Any) -> Any:
        if id(teacher) not in self._steps:
            self._steps[id(teacher)] = _step_to_follow(teacher, arguments)
        return self._steps[id(teacher)](*arguments)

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


def _step_to_follow(teacher: keras.Model, arguments: Any) -> Callable[..., Any]:
    own, plain = teacher.predict_step, functools.partial(keras.Model.predict_step, teacher)
    if getattr(own, "__func__", None) is keras.Model.predict_step:
        return plain
    shapes = []
    for step, other in (own, plain), (plain, own):
        try:
            result = step(*arguments)
        except Exception:  # It is for other data. If the other is too, that raises the error.
            return other
        outputs = keras.tree.flatten(result if len(arguments) == 1 else result[0])
        shapes.append([tuple(getattr(output, "shape", ())) for output in outputs])
    return own if len(shapes[0]) == len(shapes[1]) and all(map(_may_match, *shapes)) else plain


def _may_match(shape: tuple[Any, ...], other: tuple[Any, ...]) -> bool:
    pairs = zip(shape, other, strict=False)
    return len(shape) == len(other) and all(a == b or None in (a, b) for a, b in pairs)
