"""Small data and networks for the tests of ShareModel."""

import keras
import numpy as np
from keras import layers

from keras_cc import ShareModel

_rng = np.random.default_rng(0)
X = np.float32(_rng.normal(size=(32, 4)))
COUNTS = np.float32(_rng.multinomial(12, [0.6, 0.3, 0.1], 32))


def network(*first, shape=(4,)):
    keras.utils.set_random_seed(1)
    hidden = layers.Dense(6, "tanh", kernel_regularizer="l2")
    return keras.Sequential([keras.Input(shape), *first, hidden, layers.Dense(3)])


class Subclassed(keras.Model):
    def __init__(self):
        super().__init__()
        self.dense = layers.Dense(3)

    def call(self, x):
        return {"logits": self.dense(x)}


def compiled(net=None, optimizer="adam", metrics=None, **arguments):
    model = ShareModel(net or network(), **arguments)
    model.compile(optimizer, metrics=metrics)
    return model
