"""Proposals for rejection sampling. docs/numerics.md derives each of them.

An envelope turns `[rows, K]` logits into a tuple of per-row parameters. From
those and `[rows, K]` uniforms it proposes points by inverse CDFs, each with the
probability of accepting it.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from keras_cc._backend import Tensor
from keras_cc._kernel import Gaps, Layout, find_saddle
from keras_cc.distribution._select import where

Parameters = tuple[Tensor, ...]


def uniform(shape: Any, seed: Tensor, dtype: tf.DType) -> Tensor:
    """Uniforms at the centres of their steps, which are never 0 or 1.

    They are made from bits, because a seed's floats differ with and without XLA.
    """
    info, integer = np.finfo(dtype.as_numpy_dtype), tf.as_dtype(f"uint{8 * dtype.size}")
    # Philox is the default, but XLA's code for it is ten times faster when it is named.
    bits = tf.random.stateless_uniform(shape, seed, None, None, integer, alg="philox")
    steps = tf.bitwise.right_shift(bits, tf.constant(info.bits - info.nmant, integer))
    return (tf.cast(steps, dtype) + 0.5) * info.eps


def _uniforms(seed: Tensor, like: Tensor, *_: Tensor) -> Tensor:
    return uniform(tf.shape(like), seed, like.dtype)


class Proposal(NamedTuple):
    point: Tensor
    chance: Tensor  # Of accepting it.


class Envelope(NamedTuple):
    prepare: Callable[..., Parameters]
    propose: Callable[..., Proposal]  # (noise, *parameters)
    noise: Callable[..., Tensor] = _uniforms  # (seed, *parameters)


def row_sum(values: Tensor) -> Tensor:
    return tf.reduce_sum(values, -1, keepdims=True)


def _last(chosen: Tensor) -> Tensor:
    """Keeps the last true entry of each row."""
    index = tf.range(tf.shape(chosen)[-1])
    return index == tf.reduce_max(where(chosen, index, -1), -1, keepdims=True)


def _is_top(logits: Tensor) -> Tensor:
    return _last(logits == tf.reduce_max(logits, -1, keepdims=True))


def _bernoulli_quantile(u: Tensor, logit: Tensor) -> Tensor:
    """The inverse CDF of the continuous Bernoulli, with a smooth gradient at 0."""
    near = tf.abs(logit) < np.finfo(u.dtype.as_numpy_dtype).eps ** 0.25
    t, spread = where(near, logit, 0.0), u * (1 - u)
    series = u + t * spread * (1 / 2 + t * ((1 - 2 * u) / 6 + t * (1 - 6 * spread) / 24))
    rate = -tf.abs(where(near, 1.0, logit))
    tail = tf.math.log1p(where(logit > 0, 1 - u, u) * tf.math.expm1(rate)) / rate
    return where(near, series, where(logit > 0, 1 - tail, tail))


def _prepare_auto(logits: Tensor) -> Parameters:
    layout = Layout(logits.shape[-1])
    index, logits = layout.inner(tf.range(tf.shape(logits)[-1])[None]), layout.inner(logits)
    top = layout.largest(logits)
    is_top, gap = index == layout.largest(where(logits == top, index, -1)), top - logits
    size = layout.total(tf.cast(logits != -math.inf, logits.dtype))
    # Both envelopes are exact at any shift. Each is tightest at the saddle of the
    # classes that it draws, and the remainder envelope does not draw the top one.
    others = where(is_top, -math.inf, logits)
    second = layout.largest(others)
    both = find_saddle(Gaps(tf.stack([logits, others]), tf.stack([top, second]), layout.axis)).point
    shift, remainder_shift = both[0], where(size > 1, tf.nn.relu(both[1] - (top - second)), 0.0)

    # The log of the remainder envelope's acceptance rate over the rescaled one's.
    terms = tf.math.log1p((remainder_shift - shift) / (shift + gap))
    advantage = layout.total(where(is_top, -tf.math.log(shift), terms)) + shift - remainder_shift
    advantage -= tf.math.log(2 * math.pi / size) / 2 + 1 / (12 * size)
    remainder = advantage > 0
    shift = where(remainder, remainder_shift, shift)
    # The scale of each exponential; -1 marks a class that takes the remainder.
    scale = where(remainder & is_top, -1.0, 1 / (shift + gap))
    return tuple(map(layout.outer, (scale, shift, size, remainder)))


def _propose_auto(
    u: Tensor, scale: Tensor, shift: Tensor, size: Tensor, remainder: Tensor
) -> Proposal:
    standard = where(scale > 0, -tf.math.log(1 - u), 0.0)
    draws = standard * scale
    total = row_sum(draws)
    point = where(scale < 0, 1 - total, draws * where(remainder, 1.0, 1 / total))
    excess = row_sum(standard) / (total * size) - 1
    log_chance = where(remainder, -shift * (1 - total), size * (tf.math.log1p(excess) - excess))
    return Proposal(point, where(remainder & (total >= 1), 0.0, tf.exp(log_chance)))


class _Cube(NamedTuple):
    relative: Tensor  # The logits, less that of the reference class.
    drawn: Tensor
    reference: Tensor


def _prepare_cube(logits: Tensor, reference: Tensor) -> _Cube:
    drawn = (logits != -math.inf) & ~reference
    relative = where(drawn, logits - row_sum(where(reference, logits, 0.0)), 0.0)
    return _Cube(relative, drawn, reference)


def _propose_cube(u: Tensor, relative: Tensor, drawn: Tensor, reference: Tensor) -> Proposal:
    draws = where(drawn, _bernoulli_quantile(u, relative), 0.0)
    total = row_sum(draws)
    return Proposal(where(reference, 1 - total, draws), tf.cast(total <= 1, u.dtype))


def _prepare_permutation(logits: Tensor) -> Parameters:
    order = tf.argsort(tf.cast(logits == -math.inf, tf.int32), stable=True)
    packed = tf.gather(logits, order, batch_dims=1)
    following = tf.pad(packed[:, 1:], [[0, 0], [0, 1]], constant_values=-math.inf)
    drawn = following != -math.inf
    return where(drawn, packed - following, 0.0), drawn, tf.argsort(order)


def _propose_permutation(u: Tensor, steps: Tensor, drawn: Tensor, places: Tensor) -> Proposal:
    draws = where(drawn, _bernoulli_quantile(u, steps), 1.0)
    order = tf.argsort(draws, stable=True)
    cumulative = tf.gather(draws, order, batch_dims=1)
    point = cumulative - tf.pad(cumulative[:, :-1], [[0, 0], [1, 0]])
    # The log density ratio is linear in the point, so its bound is at a vertex.
    vertices = tf.cumsum(steps - tf.gather(steps, order, batch_dims=1), -1, reverse=True)
    log_chance = row_sum(point * (vertices - tf.reduce_max(vertices, -1, keepdims=True)))
    return Proposal(tf.gather(point, places, batch_dims=1), tf.exp(log_chance))


def ordered_uniforms(point: Tensor, logits: Tensor) -> Tensor:
    """The uniforms from which the ordered envelope proposes `point`."""
    relative = _prepare_cube(logits, _is_top(logits)).relative
    return where(relative == 0, point, tf.math.expm1(relative * point) / tf.math.expm1(relative))


ENVELOPES = {
    "auto": Envelope(_prepare_auto, _propose_auto),
    "naive": Envelope(lambda x: _prepare_cube(x, _last(x != -math.inf)), _propose_cube),
    "ordered": Envelope(lambda x: _prepare_cube(x, _is_top(x)), _propose_cube),
    "permutation": Envelope(_prepare_permutation, _propose_permutation),
}
