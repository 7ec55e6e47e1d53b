"""Draws that carry gradients to the logits."""

import math

import tensorflow as tf

from keras_cc import _backend
from keras_cc._backend import Tensor
from keras_cc._kernel import Layout, first_order
from keras_cc.distribution._envelopes import ENVELOPES, ordered_uniforms
from keras_cc.distribution._rejection import draw
from keras_cc.distribution._select import where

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
        _backend.require(tf.shape(logits)[-1] <= _MAX_CLASSES, _TOO_WIDE)
    elif width > _MAX_CLASSES:
        raise ValueError(f"{_TOO_WIDE} Received K = {width}.")
    gradient = _backend.run(_implicit_kernel, logits, points, upstream, compile_above=0)[0]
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
    point = envelope.propose(u, *envelope.prepare(logits))[0]
    return where(tf.math.is_nan(u), u, point)


def _no_second_derivative(*_: Tensor) -> list[Tensor]:
    raise NotImplementedError(
        "A sample has first derivatives only, in reverse mode. Differentiate `log_prob` or "
        "the moments for higher derivatives."
    )


def _implicit_kernel(logits: Tensor, points: Tensor, upstream: Tensor) -> tuple[Tensor]:
    """The reverse scan of docs/numerics.md, with the classes in increasing order of logit."""
    order = tf.argsort(logits, stable=True)
    logits, points, upstream = (
        tf.gather(values, order, batch_dims=1) for values in (logits, points, upstream)
    )
    layout, width = Layout(logits.shape[-1]), tf.shape(logits)[1]
    masses = tf.cumsum(points, -1, reverse=True)
    missing = logits == -math.inf
    logits = where(missing, 0.0, logits - logits[:, -1:])
    index, inner_logits, absent = map(layout.inner, (tf.range(width)[None], logits, missing))

    def at(values: Tensor, place: Tensor) -> Tensor:
        return tf.expand_dims(tf.gather(values, tf.maximum(place, 0), axis=1), layout.axis)

    def step(after: Tensor, weight: Tensor, gradient: Tensor) -> tuple[Tensor, ...]:
        # `weight` is the adjoint of the mass left after class `after`, over the hazard.
        this, mass = after - 1, at(masses, after)
        skipped = at(missing, this) | (this < 0)
        scaled = where(absent | (index < this), -math.inf, mass * inner_logits)
        mean = first_order(layout.outer(scaled)).mean()
        # The recurrence of divided differences gives the mean without `this` class.
        rest = where(index > this, 1 + mass * (inner_logits - at(logits, this)) * mean, 0.0)
        hazard = layout.total(rest)
        rest = where(skipped, mean, rest / hazard)
        spread = layout.total((inner_logits - at(logits, after)) * rest)
        next_hazard = tf.cast(width - 1 - after, logits.dtype) + mass * spread
        adjoint = mass * (at(upstream, after) - at(upstream, this)) + weight * next_hazard
        earlier = where(skipped, 0.0, adjoint / hazard)
        change = mass * (weight * rest - earlier * mean)
        return (
            this,
            earlier,
            gradient + change - where(index == this, earlier * at(points, this), 0.0),
        )

    gradient = tf.while_loop(
        lambda after, *_: after >= 0,
        step,
        (width - 1, tf.zeros_like(at(logits, 0)), tf.zeros_like(inner_logits)),
    )[2]
    # The top entry cancels badly, and follows from the others: a shift changes nothing.
    others = where(index == width - 1, 0.0, gradient)
    gradient = layout.outer(where(index == width - 1, -layout.total(others), others))
    return (tf.gather(gradient, tf.argsort(order), batch_dims=1),)
