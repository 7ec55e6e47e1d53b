"""A ShareModel whose inputs are its logits."""

import keras

from keras_cc import ShareModel


def logits_as_they_are(**arguments):
    return ShareModel(keras.Sequential([keras.Input((3,)), keras.layers.Identity()]), **arguments)
