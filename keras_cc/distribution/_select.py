"""A `tf.where` that is safe with Python numbers."""

import tensorflow as tf

from keras_cc._backend import Tensor


def where(condition: Tensor, chosen: Tensor, other: Tensor) -> Tensor:
    """In a graph, `tf.where` makes a leading number float32 whatever the other branch is."""
    if not tf.is_tensor(chosen):
        chosen = tf.constant(chosen, other.dtype)
    return tf.where(condition, chosen, other)
