"""Four families of posteriors on the simplex, each under a uniform prior. They need TensorFlow.

Each starts from a dense layer of zeros, with a gain. The rivals have the gains and the bounds of
`TiltedDirichletHead`, so that they train as quickly.
"""

import math
from typing import Any

import keras
import tensorflow as tf
from tensorflow_probability import distributions as tfd

from keras_cc import CCHead, CCSample, TiltedDirichletHead, TiltedDirichletSample

FAMILIES = ["CC", "Dirichlet", "logistic-normal", "tilted Dirichlet"]
_GAIN = 3.0


def latent_layers(family: str, size: int) -> list[keras.Layer]:
    """Returns the layers from an encoder's features to a draw. They add the KL term to the loss."""
    if family == "CC":
        return [CCHead(size), CCSample(kl_weight=1.0)]
    if family == "tilted Dirichlet":
        return [TiltedDirichletHead(size, "inputs"), TiltedDirichletSample(kl_weight=1.0)]
    dense = keras.layers.Dense(2 * size, kernel_initializer="zeros")
    return [dense, _Dirichlet() if family == "Dirichlet" else _LogisticNormal()]


class _Rival(keras.Layer):
    def __init__(self) -> None:
        super().__init__()
        self.seeds = keras.random.SeedGenerator()

    def compute_output_shape(self, shape: Any) -> Any:
        return (*shape[:-1], shape[-1] // 2)


class _Dirichlet(_Rival):
    """The first half of its inputs sets the mean, and the average of the rest the precision."""

    def call(self, inputs: Any) -> Any:
        scores, precision = tf.split(_GAIN * inputs, 2, -1)
        logs = tf.nn.log_softmax(scores) + tf.reduce_mean(precision, -1, keepdims=True)
        logs = logs + math.log(3 * scores.shape[-1])
        alpha = 0.05 + 1e4 * tf.sigmoid(logs - math.log(1e4))
        wide = tf.cast(alpha, tf.float64)
        divergence = tfd.Dirichlet(wide).kl_divergence(tfd.Dirichlet(tf.ones_like(wide)))
        self.add_loss(tf.cast(tf.reduce_mean(divergence), tf.float32))
        gammas = tf.random.stateless_gamma(
            tf.shape(wide), tf.cast(self.seeds.next(), tf.int32), wide, dtype=tf.float64
        )
        return tf.cast(gammas / tf.reduce_sum(gammas, -1, keepdims=True), tf.float32)


class _LogisticNormal(_Rival):
    """The softmax of independent normals. Its KL term is estimated from the draw."""

    def call(self, inputs: Any) -> Any:
        mean, log_scale = tf.split(_GAIN * inputs, 2, -1)
        size, log_scale = mean.shape[-1], log_scale / 2 - 0.5
        noise = keras.random.normal(tf.shape(mean), seed=self.seeds)
        logs = tf.nn.log_softmax(mean + tf.exp(log_scale) * noise)
        # This is the entropy of the K - 1 log ratios. The logs add that of the change of variables.
        entropy = tf.reduce_sum(log_scale, -1) + tf.reduce_logsumexp(-2 * log_scale, -1) / 2
        entropy = entropy + (size - 1) * math.log(2 * math.pi * math.e) / 2
        self.add_loss(-tf.reduce_mean(entropy + tf.reduce_sum(logs, -1)) - math.lgamma(size))
        return tf.exp(logs)
