"""The distribution of one share. Everything here is computed in float64."""

import math

import tensorflow as tf

from keras_cc import _backend, ops
from keras_cc._backend import Tensor
from keras_cc._checks import check_pair_count
from keras_cc._family import differentiable
from keras_cc._kernel import SecondMoments
from keras_cc.distribution._information import shifted
from keras_cc.distribution._select import where

# Quantiles are bisected in log odds, over all that float64 can hold.
_LOG_ODDS, _BISECTIONS = 700.0, 56


class Marginals:
    """The share of class `index` of `[..., K]` logits, or of each class along a last axis."""

    def __init__(self, logits: Tensor, index: Tensor | None, values: Tensor) -> None:
        logits = shifted(tf.cast(logits, tf.float64))
        if index is None:
            self.own, self.logits = logits, logits[..., None, :]
            check_pair_count(
                logits + tf.zeros_like(values, tf.float64),
                2**27,
                "The marginals of all classes are limited to 2**27 entries (rows x K x K), to "
                "bound their memory. Pass `index` for one class, or fewer rows at a time.",
            )
        else:
            width = tf.shape(logits)[-1]
            _backend.require(
                tf.logical_and(-width <= index, index < width), "`index` must be in [-K, K)."
            )
            self.own, self.logits = tf.gather(logits, index % width, axis=-1), logits
        self.absent = self.own == -math.inf
        self.dimension = tf.reduce_sum(tf.cast(self.logits != -math.inf, tf.float64), -1) - 1
        self.log_z = ops.log_normalizer(self.logits)

    def cdf(self, share: Tensor) -> Tensor:
        t = where((share < 0) | (share >= 1), 0.5, share)
        log_survival = self._log_survival(t, 1 - t)
        value = where(log_survival >= 0, 0.0, -tf.math.expm1(log_survival))
        return where(share < 0, 0.0, where((share >= 1) | self.absent, 1.0, value))

    def quantile(self, probability: Tensor) -> Tensor:
        fixed = self.absent | (self.dimension == 0) | (probability <= 0) | (probability >= 1)
        goal = tf.math.log1p(-where(fixed, 0.5, probability))

        def miss(odds: Tensor) -> Tensor:
            return self._log_survival(tf.sigmoid(odds), tf.sigmoid(-odds)) - goal

        def bisect(odds: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
            return tf.stop_gradient(odds + step * tf.sign(miss(odds))), step / 2

        start = tf.zeros_like(goal), tf.constant(_LOG_ODDS / 2, tf.float64)
        odds = tf.while_loop(lambda *_: True, bisect, start, maximum_iterations=_BISECTIONS)[0]
        odds = where(fixed, 0.0, tf.stop_gradient(odds))
        with tf.GradientTape() as tape:
            tape.watch(odds)
            error = miss(odds)
        slope = tf.stop_gradient(tape.gradient(error, odds))
        # A Newton step of length zero, which carries the implicit gradient.
        share = tf.sigmoid(odds - tf.math.divide_no_nan(error - tf.stop_gradient(error), slope))
        end = tf.cast(~self.absent & ((self.dimension == 0) | (probability >= 1)), tf.float64)
        valid = (probability >= 0) & (probability <= 1)
        return where(valid, where(fixed, end, share), math.nan)

    def _log_survival(self, share: Tensor, rest: Tensor) -> Tensor:
        absent = self.logits == -math.inf
        scaled = where(absent, -math.inf, rest[..., None] * where(absent, 0.0, self.logits))
        tilt = where(self.absent, 0.0, self.own) * share
        return tilt + self.dimension * tf.math.log(rest) + ops.log_normalizer(scaled) - self.log_z


def standardized_moments(logits: Tensor) -> tuple[Tensor, Tensor]:
    """The skewness and the kurtosis of each share; NaN for a share that is constant."""
    moments = differentiable(_standardized_kernel, tf.cast(logits, tf.float64))
    present = tf.cast(logits != -math.inf, tf.int32)
    varies = (present > 0) & (tf.reduce_sum(present, -1, keepdims=True) > 1)
    skewness, kurtosis = (where(varies, moments[..., n], math.nan) for n in range(2))
    return tf.cast(skewness, logits.dtype), tf.cast(kurtosis, logits.dtype)


def _standardized_kernel(logits: Tensor) -> tuple[Tensor]:
    # At each node w, a share has the cumulants of an exponential of scale r / (1 + a w).
    rows = SecondMoments(logits)
    r, a = rows.outer(rows.r)[..., None], rows.outer(rows.a)[..., None]
    weights = tf.transpose(tf.complex(*rows.weights))[:, None]
    # A dominant share is 1 minus the others, whose cumulants add and do not cancel.
    dominant = rows.outer(rows.dominant)[..., None] > 0
    others = where(dominant, 0.0, r)
    unit = tf.stop_gradient(tf.reduce_max(others, 1, keepdims=True))
    pole = 1 / (1 + tf.cast(a, tf.complex128) * rows.rule.contour[0])
    scaled = -tf.cast(tf.math.divide_no_nan(others, unit), tf.complex128) * pole
    own, summed, cumulants = pole, scaled, []
    for n in range(4):
        total = tf.reduce_sum(summed, 1, keepdims=True)
        cumulants.append(math.factorial(n) * where(dominant & (unit > 0), total, own))
        own, summed = own * pole, summed * scaled

    def expect(values: Tensor) -> Tensor:
        return tf.math.real(tf.reduce_sum(weights * values, -1, keepdims=True))

    first, second, third, fourth = cumulants
    d = first - tf.cast(expect(first), tf.complex128)
    square = d * d
    variance = expect(square + second)
    variance = where(variance > 0, variance, 1.0)
    skewness = expect(d * (square + 3 * second) + third) / variance**1.5
    kurtosis = expect(square * (square + 6 * second) + 3 * second * second + 4 * d * third + fourth)
    return (tf.concat([skewness, kurtosis / variance**2], -1),)
