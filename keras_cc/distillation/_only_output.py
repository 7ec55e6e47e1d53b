"""Unwraps the output of a student that has no graph, for its export."""

from typing import Any

import keras

from keras_cc._backend import Tensor
from keras_cc._outputs import single


@keras.saving.register_keras_serializable("keras_cc")
class OnlyOutput(keras.layers.Wrapper):
    """A model whose one output is in a list or a dict, without that container."""

    def __init__(self, layer: keras.Layer, **kwargs: Any) -> None:
        super().__init__(layer, **kwargs)
        self.autocast, self.supports_masking = False, True

    def call(self, inputs: Any, training: bool | None = None) -> Tensor:
        return single(self.layer(inputs, training=training), "output")
