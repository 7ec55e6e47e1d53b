"""A model with one more step, as a plain Keras model."""

from typing import Any

import keras

from keras_cc._arrays import Tensor
from keras_cc._outputs.meaning import single


@keras.saving.register_keras_serializable("keras_cc")
class OnlyOutput(keras.layers.Wrapper):
    """A model whose one output is in a list or a dict, without that container."""

    def __init__(self, layer: keras.Layer, **kwargs: Any) -> None:
        super().__init__(layer, **kwargs)
        self.autocast, self.supports_masking = False, True

    def call(self, inputs: Any, training: bool | None = None) -> Tensor:
        return single(self.layer(inputs, training=training), "output")


def with_last_step(model: Any, step: keras.Layer, output_is_nested: bool = False) -> keras.Model:
    """It shares the model's weights. Only a model without a graph needs `output_is_nested`."""
    if isinstance(model, keras.Function):
        return keras.Model(model.input, step(single(model.output, "output")))
    if getattr(model, "inputs", None):
        return keras.Model(model.inputs[0], step(model.outputs[0]))
    return keras.Sequential([OnlyOutput(model) if output_is_nested else model, step])
