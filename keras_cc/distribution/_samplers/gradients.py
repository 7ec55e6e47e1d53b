"""Draws that carry gradients to the logits."""

import math

import tensorflow as tf

from keras_cc import _backend
from keras_cc._backend import Plan, Tensor
from keras_cc._kernel import Layout, first_order
from keras_cc.distribution._samplers.envelopes import ENVELOPES, ordered_uniforms, row_sum
from keras_cc.distribution._samplers.rejection import draw
from keras_cc.distribution._select import where

# Up to 32 draws of 32 classes, compiling would save a few milliseconds a call at most.
_PLAN = Plan(block=2**20, plain_up_to=2**15, degree=2)
_MAX_CLASSES = 2048
_TOO_WIDE = (
    f"The implicit gradient of a sample is limited to K <= {_MAX_CLASSES}, because it takes "
    "time proportional to K**2 for each draw. Differentiate `mean()` instead, stop the "
    "gradient of the sample, or use gradient='proposal', which is linear in K but biased."
)


def implicit(sampler: str, logits: Tensor, count: Tensor, seed: Tensor) -> Tensor:
    """Draws whose gradient holds their conditional CDFs fixed. It is unbiased."""

    points = draw(sampler, [logits], count, seed)
    return _backend.with_gradient(points, _implicit_rule, tf.tile(logits, [count, 1]), points)


def _implicit_rule(upstream: Tensor, logits: Tensor, points: Tensor) -> list[Tensor]:
    width = logits.shape[-1]
    if width is None:
        # The check must come first, because the kernel could run out of memory.
        with tf.control_dependencies(
            [tf.Assert(tf.shape(logits)[-1] <= _MAX_CLASSES, [_TOO_WIDE])]
        ):
            logits = tf.identity(logits)
    elif width > _MAX_CLASSES:
        raise ValueError(f"{_TOO_WIDE} Received K = {width}.")
    gradient = _backend.run(_implicit_kernel, logits, points, upstream, plan=_PLAN)[0]
    return [_backend.with_gradient(gradient, _no_second_derivative, logits, upstream), None]


def proposal(sampler: str, logits: Tensor, count: Tensor, seed: Tensor) -> Tensor:
    """Draws differentiated through the accepted proposal, as in the paper. It is biased."""
    tiled = tf.tile(logits, [count, 1])
    if sampler != "auto":
        return _replay(sampler, draw(sampler, [logits], count, seed, uniforms=True), tiled)
    # The paper has no estimator for these envelopes. Any exact draw is also an accepted
    # proposal of its ordered sampler, from uniforms that the draw determines.
    points, tiled = draw(sampler, [logits], count, seed), tf.cast(tiled, tf.float64)
    u = tf.stop_gradient(ordered_uniforms(tf.cast(points, tf.float64), tiled))
    replayed = _replay("ordered", u, tiled)
    return points + tf.cast(replayed - tf.stop_gradient(replayed), points.dtype)


GRADIENTS = {"implicit": implicit, "proposal": proposal}


def _replay(sampler: str, u: Tensor, logits: Tensor) -> Tensor:
    envelope = ENVELOPES[sampler]
    point = envelope.propose(u, *envelope.prepare(logits)).point
    return where(tf.math.is_nan(u), u, point)


def _no_second_derivative(*_: Tensor) -> list[Tensor]:
    raise NotImplementedError(
        "A sample has first derivatives only, in reverse mode. Differentiate `log_prob` or "
        "the moments for higher derivatives."
    )


def _implicit_kernel(logits: Tensor, points: Tensor, upstream: Tensor) -> tuple[Tensor]:
    """The recurrence of docs/numerics.md, with the classes in increasing order of logit.

    Each draw becomes K rows. Row j has the mass left for the classes from j on, and gives their
    mean at that mass, with class j - 1 and without it.
    """
    order = tf.argsort(logits, stable=True)
    logits, points, upstream = (
        tf.gather(values, order, batch_dims=1) for values in (logits, points, upstream)
    )
    layout, width = Layout(logits.shape[-1]), logits.shape[-1] or tf.shape(logits)[1]
    logits, index = logits - tf.reduce_max(logits, -1, keepdims=True), tf.range(width)
    rows_axis, per_row = (1, [1, -1]) if layout.axis == -2 else (0, [-1, 1])
    own = tf.tile(layout.inner(logits), [1, width] if rows_axis else [width, 1])
    # These are `[j, draws]`, which flattens to a number for each of the rows.
    logits, points, upstream = map(tf.transpose, (logits, points, upstream))
    shape, j = tf.shape(logits), tf.expand_dims(index, 1)
    masses, previous = tf.cumsum(points, reverse=True), _previous(logits, -math.inf)
    skipped = previous == -math.inf

    def for_rows(values: Tensor) -> Tensor:
        return tf.reshape(values, per_row)

    def total(values: Tensor) -> Tensor:
        return tf.reshape(layout.total(values), shape)

    ahead = layout.inner(tf.expand_dims(index, 0)) - for_rows(tf.broadcast_to(j, shape))
    mass, absent = for_rows(masses), own == -math.inf
    mean = first_order(layout.outer(where(absent | (ahead < -1), -math.inf, mass * own))).mean()
    # The recurrence of divided differences gives the mean without class j - 1.
    rest = where(ahead >= 0, 1 + mass * (own - for_rows(previous)) * mean, 0.0)
    hazard = total(rest)
    rest = where(for_rows(skipped), mean, rest / for_rows(hazard))
    spread = total(where(absent, 0.0, (own - for_rows(logits)) * rest))
    next_hazard = tf.cast(width - 1 - j, logits.dtype) + masses * spread

    # The adjoint of each mass, over its hazard.
    drive = where(skipped, 0.0, masses * (upstream - _previous(upstream, 0.0)) / hazard)
    earlier = _solve_backwards(drive, where(skipped, 1.0, next_hazard / hazard), j)
    earlier = where(skipped, 0.0, earlier)
    weight = tf.pad(earlier[1:], [[0, 1], [0, 0]])
    change = for_rows(masses * weight) * rest - for_rows(masses * earlier) * mean
    change = tf.reshape(change, [width, width, -1] if rows_axis else [width, -1, width])
    gradient = layout.outer(tf.reduce_sum(change, rows_axis)) - tf.transpose(weight * points)
    # The top entry cancels badly, and follows from the others: a shift changes nothing.
    gradient = tf.concat([gradient[:, :-1], -row_sum(gradient[:, :-1])], 1)
    size = tf.size(order)
    places = order + tf.expand_dims(tf.range(0, size, width), 1)  # This undoes the sort.
    return (tf.reshape(tf.math.unsorted_segment_sum(gradient, places, size), tf.shape(order)),)


def _previous(values: Tensor, first: float) -> Tensor:
    return tf.pad(values[:-1], [[1, 0], [0, 0]], constant_values=first)


def _solve_backwards(drive: Tensor, ratio: Tensor, j: Tensor) -> Tensor:
    """The x with `x[j] = drive[j] + ratio[j] * x[j + 1]`, for positive ratios."""
    logs = tf.cumsum(tf.math.log(tf.cast(ratio, tf.float64)), exclusive=True)
    products = tf.exp(tf.cast(tf.expand_dims(logs, 1) - logs, drive.dtype))
    terms = where(tf.expand_dims(j, 1) >= j, products * tf.expand_dims(drive, 1), 0.0)
    return tf.reduce_sum(terms, 0)
