"""The losses that the benchmarks compare, and their inputs."""

from collections.abc import Callable
from typing import Any

import keras
import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

from keras_cc import CCLoss

CC, CROSS_ENTROPY, DIRICHLET, CLOSED_FORM = "CC", "cross-entropy", "Dirichlet", "closed form"


def closed_form_log_normalizer(logits: Any) -> Any:
    """The paper's alternating sum, in logs. It fails at ties and beyond about ten classes."""
    gaps = logits[:, :, None] - logits[:, None, :] + tf.eye(logits.shape[-1], dtype=logits.dtype)
    terms = logits - tf.reduce_sum(tf.math.log(tf.abs(gaps)), -1)
    top = tf.stop_gradient(tf.reduce_max(terms, -1, keepdims=True))
    signs = tf.stop_gradient(tf.reduce_prod(tf.sign(gaps), -1))
    return top[:, 0] + tf.math.log(tf.reduce_sum(signs * tf.exp(terms - top), -1))


def closed_form(shares: Any, logits: Any) -> Any:
    return tf.reduce_mean(closed_form_log_normalizer(logits) - tf.reduce_sum(shares * logits, -1))


def dirichlet(shares: Any, logits: Any) -> Any:
    # A softplus, because an exponential link would overflow on the peaked logits.
    concentration = tf.nn.softplus(logits) + 0.1
    return -tf.reduce_mean(tfp.distributions.Dirichlet(concentration).log_prob(shares))


LOSSES = {
    CROSS_ENTROPY: keras.losses.CategoricalCrossentropy(from_logits=True),
    CC: CCLoss(),
    DIRICHLET: dirichlet,
    CLOSED_FORM: closed_form,
}


def make_logits(rows: int, size: int, kind: str) -> Any:
    """Flat logits are standard normal. Peaked ones are -1 / softmax(3 * normal)."""
    normal = np.random.default_rng(0).normal(size=(rows, size))
    weights = np.exp(3 * normal)
    return tf.constant(normal if kind == "flat" else -weights.sum(1)[:, None] / weights, tf.float32)


def value_and_gradient(name: str, rows: int, size: int, kind: str, xla: bool) -> Callable[[], Any]:
    """One step as Keras runs it: a `tf.function`, which on a CPU is not compiled by default."""

    @tf.function(jit_compile=xla)
    def step(shares: Any, logits: Any) -> Any:
        with tf.GradientTape() as tape:
            tape.watch(logits)
            loss = LOSSES[name](shares, logits)
        return loss, tape.gradient(loss, logits)

    shares = tf.constant(np.random.default_rng(1).dirichlet(np.ones(size), rows), tf.float32)
    logits = make_logits(rows, size, kind)
    return lambda: step(shares, logits)[0].numpy()
