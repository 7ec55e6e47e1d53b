"""The tilted Dirichlet's proposals, from independent gamma variables, in float64."""

import math

import tensorflow as tf

from keras_cc._backend import Tensor
from keras_cc._kernel import exact_saddle, log_peak
from keras_cc.distribution._samplers.envelopes import (
    Envelope,
    Parameters,
    Proposal,
    row_sum,
    uniform,
)
from keras_cc.distribution._select import where

# Each round accepts 95% or more.
_GAMMA_ROUNDS = 64


def _prepare(logits: Tensor, alpha: Tensor) -> Parameters:
    absent = logits == -math.inf
    gap, alpha = tf.reduce_max(logits, -1, keepdims=True) - logits, where(absent, 1.0, alpha)
    r = 1 / (exact_saddle(gap, alpha, -1) + gap)
    size = row_sum(where(absent, 0.0, alpha))
    # The logs of the acceptance rates, up to a common term: for each class that could take
    # the remainder, and for rescaling.
    b = alpha - 1
    rates = tf.math.lgamma(alpha) + tf.math.log(r) + b - tf.math.xlogy(b, b)
    rates = where(absent | (b < 0), -math.inf, rates)
    best = tf.range(tf.shape(r)[-1]) == tf.argmax(rates, -1, tf.int32)[:, None]
    return alpha, r, size, best & (rates > -log_peak(size))


def _noise(seed: Tensor, alpha: Tensor, *_: Tensor) -> Tensor:
    """The logs of standard gamma variables, by the method of Marsaglia and Tsang (2000).

    At a small alpha, the variables themselves would underflow.
    """
    shape, d = tf.shape(alpha), where(alpha < 1, alpha + 1, alpha) - 1 / 3

    def attempt(draws: Tensor, seed: Tensor) -> tuple[Tensor, Tensor]:
        normal = tf.random.stateless_normal(shape, seed, dtype=alpha.dtype, alg="philox")
        root = 1 + normal * tf.math.rsqrt(9 * d)
        cube = root * root * root
        bound = normal * normal / 2 + d * (1 - cube + tf.math.log(cube))
        good = (root > 0) & (tf.math.log(uniform(shape, seed + 1, alpha.dtype)) < bound)
        return where((draws < 0) & good, d * cube, draws), seed + 2

    seed = tf.random.fold_in(seed, 1, alg="philox")
    draws = tf.while_loop(
        lambda draws, _: tf.reduce_any((draws < 0) & (d > 0)),
        attempt,
        (-tf.ones_like(alpha), seed + 1),
        maximum_iterations=_GAMMA_ROUNDS,
    )[0]
    boost = where(alpha < 1, tf.math.log(uniform(shape, seed, alpha.dtype)) / alpha, 0.0)
    return tf.math.log(draws) + boost


def _propose(logs: Tensor, alpha: Tensor, r: Tensor, size: Tensor, taker: Tensor) -> Proposal:
    remainder = tf.reduce_any(taker, -1, keepdims=True)
    logs = where(taker | (r == 0), -math.inf, logs)
    # Rescaling ignores a common factor.
    gammas = tf.exp(logs - where(remainder, 0.0, tf.reduce_max(logs, -1, keepdims=True)))
    total = row_sum(gammas * r)
    point = where(taker, 1 - total, gammas * r * where(remainder, 1.0, 1 / total))
    # Either way the chance is (u / b)^b exp(b - u).
    u = where(remainder, (1 - total) / row_sum(where(taker, r, 0.0)), row_sum(gammas) / total)
    b = where(remainder, row_sum(where(taker, alpha - 1, 0.0)), size)
    return Proposal(point, where(u > 0, tf.exp(tf.math.xlogy(b, u / b) + b - u), 0.0))


GAMMA_ENVELOPE = Envelope(_prepare, _propose, _noise)
