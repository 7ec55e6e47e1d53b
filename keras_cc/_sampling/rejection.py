"""Batched rejection sampling in fixed shapes, so that XLA can compile it."""

import math
from typing import Any

from keras_cc import _backend
from keras_cc._backend import IS_EAGER, Plan, Tensor, bound, ops, random
from keras_cc._sampling.envelopes import ENVELOPES, Envelope
from keras_cc._sampling.gamma_envelope import GAMMA_ENVELOPE
from keras_cc._sampling.rows import indices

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
_ROUND_ENTRIES = 2**14 if IS_EAGER else 2**11


def draw(
    sampler: str, natural: list[Tensor], count: Tensor, seed: Tensor, uniforms: bool = False
) -> Tensor:
    """`[count * rows, K]` draws for `[rows, K]` parameters, or the uniforms that give them."""
    # The gamma variables are made from normal ones, which differ with and without XLA.
    plan = Plan(plain_up_to=0 if sampler == GAMMA else _ROUND_ENTRIES)
    loop = bound(_rejection, _ENVELOPES[sampler], uniforms)
    draws, finished = random.run(loop, count, seed, natural, plan)
    remedy = "Use sampler='auto', which is exact and keeps a high acceptance rate at any K."
    if sampler == GAMMA:
        remedy = "Raise the concentration of the class with the largest logit, or use MCMC."
    _backend.require(
        finished,
        f"The {sampler!r} sampler accepts too few proposals here to finish. {remedy}",
    )
    return draws


def acceptance_rate(sampler: str, natural: list[Tensor], count: int, seed: Tensor) -> Tensor:
    """For each row of `[rows, K]` parameters, the mean chance of accepting `count` proposals."""
    envelope = _ENVELOPES[sampler]
    parameters = [ops.tile(parameter, [count, 1]) for parameter in envelope.prepare(*natural)]
    u = envelope.noise(seed, *parameters)
    return ops.mean(ops.reshape(envelope.propose(u, *parameters).chance, [count, -1]), 0)


def usable_rows(logits: Tensor) -> Tensor:
    """Whether each row has a finite logit, and no NaN or +inf."""
    return ops.all(logits < math.inf, -1) & ops.any(logits > -math.inf, -1)


def _rejection(
    envelope: Envelope, uniforms: bool, rows: Tensor, seed: Tensor, wanted: Tensor, *natural: Tensor
) -> tuple[Tensor, Tensor]:
    """Each round deals a fixed number of lanes out to the draws that are still pending.

    Finished draws cost nothing more, and the last few get many lanes each. The seed
    must be a hashed one, because the rounds count up from it.
    """
    logits, parameters = natural[0], envelope.prepare(*natural)
    size, width = ops.shape(wanted)[0], ops.shape(logits)[1]
    slot, rows = indices(size), _larger(rows, 1)
    least = _larger(_OPENING_ENTRIES // width, _OPENING_AT_LEAST)
    opening = ops.maximum(ops.cast(least, "float32"), _OPENING_PER_DRAW * ops.cast(size, "float32"))

    def play(
        pending: Tensor, results: Tensor, credit: Tensor, start: Tensor, seed: Tensor
    ) -> tuple[Tensor, ...]:
        lane, owner = _deal(slot, pending, start, _ROUND_ENTRIES // width + 1)
        lanes = ops.shape(lane)[0]
        row = owner % rows
        own = [ops.take(parameter, row, 0) for parameter in parameters]
        u = envelope.noise(seed, *own)
        point, chance = envelope.propose(u, *own)
        accepted = random.uniform((lanes,), seed + 1, logits.dtype) < chance[:, 0]

        # Each draw goes to the first of its lanes to be accepted, which has the most after it.
        after = lanes - lane
        best = ops.segment_max(ops.where(accepted, after, 0), owner, size)
        wins = ops.take(best, owner, 0) == after
        places = ops.where(wins, owner, size)[:, None]
        results = ops.scatter_update(results, places, u if uniforms else point)
        earned = _EARNED_PER_DRAW * ops.sum(ops.cast(wins, "float32"), 0)
        credit = ops.minimum(credit + earned - ops.cast(lanes, "float32"), opening)
        return pending & (best <= 0), results, credit, owner[-1] + 1, seed + 2

    pending, results, *_ = ops.while_loop(
        lambda pending, _, credit, *__: ops.any(pending) & (credit > 0),
        play,
        (
            wanted & ops.take(usable_rows(logits), slot % rows, 0),
            ops.full((size + 1, width), math.nan, logits.dtype),
            opening,
            0 * slot[0],
            seed,
        ),
    )
    return results[:-1], ~ops.any(pending)


def _deal(slot: Tensor, pending: Tensor, start: Tensor, fewest: Any) -> tuple[Tensor, Tensor]:
    """The lanes, and the draw of each. Dealing on from `start` lets no slow draw starve others."""
    size, rank = ops.shape(slot)[0], ops.cumsum(ops.cast(pending, "int32"), 0)
    # An eager backend pays for each round, and can give each one a size of its own.
    lane = indices(_larger(int(rank[-1]) if IS_EAGER else size // 4, fewest))
    queue = ops.segment_sum(slot, ops.where(pending, rank - 1, size), size + 1)
    first = ops.sum(ops.cast(pending & (slot < start), "int32"), 0)
    return lane, ops.take(queue, (first + lane) % rank[-1], 0)


def _larger(size: Any, other: Any) -> Any:
    """Sizes stay Python numbers where they are known."""
    are_known = isinstance(size, int) and isinstance(other, int)
    return max(size, other) if are_known else ops.maximum(size, other)
