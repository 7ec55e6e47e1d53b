"""A loss for Keras's own distiller."""

from typing import Any

import keras
from keras import ops

from keras_cc._backend import Tensor
from keras_cc.distillation._targets import check_temperature, soft_targets
from keras_cc.losses import CCLoss


@keras.saving.register_keras_serializable("keras_cc")
class CCDistillation(keras.distillation.DistillationLoss):
    """The CC loss on a teacher's soft targets, for `keras.distillation.Distiller`.

    >>> teacher = keras.Sequential([keras.Input((4,)), keras.layers.Dense(3)])
    >>> student = keras.Sequential([keras.Input((4,)), keras_cc.CCHead(3)])
    >>> distiller = keras.distillation.Distiller(
    ...     teacher, student, keras_cc.CCDistillation(temperature=2.0), student_loss_weight=0.0
    ... )

    It takes the place of `LogitsDistillation`. The student emits the CC's logits, and
    `CCMean` turns them into the teacher's probabilities at this temperature.

    Args:
        temperature: Divides the teacher's logits, and not the student's.
        teacher_from_logits: False if the teacher outputs probabilities.
        label_smoothing: See `CCLoss`.
    """

    def __init__(
        self,
        temperature: float = 1.0,
        teacher_from_logits: bool = True,
        label_smoothing: float = 0.0,
    ) -> None:
        check_temperature(temperature)
        self.temperature, self.teacher_from_logits = temperature, teacher_from_logits
        self._loss = CCLoss(label_smoothing=label_smoothing, reduction=None)

    def compute_loss(self, teacher_outputs: Any, student_outputs: Any, **kwargs: Any) -> Tensor:
        teachers, students = map(keras.tree.flatten, (teacher_outputs, student_outputs))
        targets = (soft_targets(x, self.temperature, self.teacher_from_logits) for x in teachers)
        return sum(ops.mean(self._loss(*pair)) for pair in zip(targets, students, strict=True))

    def get_config(self) -> dict[str, Any]:
        return {
            "temperature": self.temperature,
            "teacher_from_logits": self.teacher_from_logits,
            "label_smoothing": self._loss.label_smoothing,
        }

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Any:
        return cls(**config)
