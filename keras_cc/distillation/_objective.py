"""The trainer's loss, and what it says about the student's outputs."""

from collections.abc import Callable
from typing import Any

import keras

from keras_cc._backend import Tensor
from keras_cc.layers import CCHead
from keras_cc.losses import CCLoss, cc_loss


@keras.saving.register_keras_serializable("keras_cc")
class FunctionLoss(keras.losses.Loss):
    """A loss function with Keras's sample weights, masks and reduction."""

    def __init__(self, function: Callable[[Tensor, Tensor], Tensor]) -> None:
        super().__init__(name="distillation_loss")
        self.function = function

    def call(self, y_true: Tensor, y_pred: Tensor) -> Tensor:
        return self.function(y_true, y_pred)

    def get_config(self) -> dict[str, Any]:
        return {"function": keras.saving.serialize_keras_object(self.function)}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Any:
        return cls(keras.losses.deserialize(config["function"]))


def kind_of_outputs(loss: keras.losses.Loss, student: keras.Model) -> str | None:
    """For the CC, `eta` or `lambda`; else the activation to probabilities, if known."""
    function = getattr(loss, "function", None)
    if isinstance(loss, CCLoss):
        return "eta" if loss.from_logits else "lambda"
    if isinstance(loss, keras.losses.CategoricalCrossentropy):
        return "softmax" if loss.get_config()["from_logits"] else "linear"
    on_probabilities = keras.losses.categorical_crossentropy, keras.losses.kl_divergence
    if isinstance(loss, keras.losses.KLDivergence) or function in on_probabilities:
        return "linear"
    layers = getattr(student, "layers", None) or [student]
    return "eta" if function is cc_loss or isinstance(layers[-1], CCHead) else None
