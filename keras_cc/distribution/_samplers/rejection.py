"""Batched rejection sampling in fixed shapes, so that XLA can compile it."""

import functools
import math

import tensorflow as tf

from keras_cc import _backend
from keras_cc._backend import Plan, Tensor
from keras_cc._backend.tensorflow import Traced, padded_rows
from keras_cc.distribution._samplers.envelopes import ENVELOPES, Envelope, uniform
from keras_cc.distribution._samplers.gamma_envelope import GAMMA_ENVELOPE
from keras_cc.distribution._support import usable_rows

GAMMA = "gamma"  # The tilted Dirichlet's sampler.
_ENVELOPES = {**ENVELOPES, GAMMA: GAMMA_ENVELOPE}
# The loop spends a credit of proposals, and gives up when none is left. Each draw
# earns some back, up to the opening credit, so the loop is bounded and a hopeless
# sampler stops early however large the request.
_OPENING_ENTRIES = 2**25
_OPENING_PER_DRAW = 32
_OPENING_AT_LEAST = 2**11
_EARNED_PER_DRAW = 10_000
# A round proposes for a quarter of the draws, and for at least this many entries.
_ROUND_ENTRIES = 2**11


def draw(
    sampler: str, natural: list[Tensor], count: Tensor, seed: Tensor, uniforms: bool = False
) -> Tensor:
    """`[count * rows, K]` draws for `[rows, K]` parameters, or the uniforms that give them."""
    rows, width = natural[0].shape
    if rows is None:
        rows = tf.shape(natural[0])[0]
    total, padding = count * rows, [[0, padded_rows(rows, width) - rows], [0, 0]]
    natural = [tf.pad(tf.stop_gradient(x), padding, constant_values=1) for x in natural]
    wanted = tf.range(padded_rows(total, width)) < total
    kernel = _kernel(sampler, natural[0].dtype, width, uniforms, len(natural))
    # The gamma variables are made from normal ones, which differ with and without XLA.
    small = bool(width) and sampler != GAMMA and total <= kernel.plan.plain_up_to // width
    draws, finished = kernel.plain_if(small, tf.convert_to_tensor(rows), seed, wanted, *natural)
    remedy = "Use sampler='auto', which is exact and keeps a high acceptance rate at any K."
    if sampler == GAMMA:
        remedy = "Raise the concentration of the class with the largest logit, or use MCMC."
    _backend.require(
        finished,
        f"The {sampler!r} sampler accepts too few proposals here to finish. {remedy}",
    )
    return tf.stop_gradient(draws[:total])


def acceptance_rate(sampler: str, natural: list[Tensor], count: int, seed: Tensor) -> Tensor:
    """For each row of `[rows, K]` parameters, the mean chance of accepting `count` proposals."""
    envelope = _ENVELOPES[sampler]
    parameters = [tf.tile(parameter, [count, 1]) for parameter in envelope.prepare(*natural)]
    u = envelope.noise(seed, *parameters)
    return tf.reduce_mean(tf.reshape(envelope.propose(u, *parameters).chance, [count, -1]), 0)


@functools.lru_cache(maxsize=128)
def _kernel(
    sampler: str, dtype: tf.DType, width: int | None, uniforms: bool, arrays: int
) -> Traced:
    specs = (
        tf.TensorSpec([], tf.int32),
        tf.TensorSpec([2], tf.int32),
        tf.TensorSpec([None], tf.bool),
        *[tf.TensorSpec([None, width], dtype)] * arrays,
    )
    plan = Plan(plain_up_to=_ROUND_ENTRIES)
    return Traced(lambda *given: _rejection(_ENVELOPES[sampler], uniforms, *given), specs, plan)


def _rejection(
    envelope: Envelope, uniforms: bool, rows: Tensor, seed: Tensor, wanted: Tensor, *natural: Tensor
) -> tuple[Tensor, Tensor]:
    """Each round deals a fixed number of lanes out to the draws that are still pending.

    Finished draws cost nothing more, and the last few get many lanes each. The seed
    must be a hashed one, because the rounds count up from it.
    """
    logits, parameters = natural[0], envelope.prepare(*natural)
    size, width = tf.size(wanted), tf.shape(logits)[1]
    slot = tf.range(size)
    lane = tf.range(tf.maximum(size // 4, _ROUND_ENTRIES // width + 1))
    rows = tf.maximum(rows, 1)
    valid = usable_rows(logits)
    opening = tf.maximum(
        tf.cast(tf.maximum(_OPENING_ENTRIES // width, _OPENING_AT_LEAST), tf.float32),
        _OPENING_PER_DRAW * tf.cast(size, tf.float32),
    )

    def play(
        pending: Tensor, results: Tensor, credit: Tensor, start: Tensor, seed: Tensor
    ) -> tuple[Tensor, ...]:
        rank = tf.cumsum(tf.cast(pending, tf.int32))
        queue = tf.scatter_nd(tf.where(pending, rank - 1, size)[:, None], slot, [size + 1])
        # Starting after the last round's lanes keeps slow draws from starving the rest.
        first = tf.reduce_sum(tf.cast(pending & (slot < start), tf.int32))
        owner = tf.gather(queue, (first + lane) % rank[-1])

        own = [tf.gather(parameter, owner % rows) for parameter in parameters]
        u = envelope.noise(seed, *own)
        point, chance = envelope.propose(u, *own)
        accepted = uniform(tf.shape(lane), seed + 1, logits.dtype) < chance[:, 0]

        winner = tf.math.unsorted_segment_min(tf.where(accepted, lane, tf.int32.max), owner, size)
        wins = tf.gather(winner, owner) == lane
        results = tf.tensor_scatter_nd_update(
            results, tf.where(wins, owner, size)[:, None], u if uniforms else point
        )
        earned = _EARNED_PER_DRAW * tf.reduce_sum(tf.cast(wins, tf.float32))
        credit = tf.minimum(credit + earned - tf.cast(tf.size(lane), tf.float32), opening)
        return pending & (winner == tf.int32.max), results, credit, owner[-1] + 1, seed + 2

    pending, results, *_ = tf.while_loop(
        lambda pending, _, credit, *__: tf.reduce_any(pending) & (credit > 0),
        play,
        (
            wanted & tf.gather(valid, slot % rows),
            tf.fill([size + 1, width], tf.constant(math.nan, logits.dtype)),
            opening,
            0,
            seed,
        ),
        shape_invariants=(wanted.shape, logits.shape, opening.shape, rows.shape, seed.shape),
    )
    return results[:-1], ~tf.reduce_any(pending)
