"""Proposals for rejection sampling. docs/numerics.md derives each of them.

An envelope turns `[rows, K]` logits into a tuple of per-row parameters. From
those and `[rows, K]` uniforms it proposes points by inverse CDFs, each with the
probability of accepting it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from keras_cc._backend import Tensor, ops, random
from keras_cc._checks import dtype_of
from keras_cc._kernel import Gaps, Layout, find_saddle
from keras_cc._sampling.rows import (
    in_order,
    indices,
    last_of,
    moved,
    row_max,
    row_sum,
    sums_to_the_end,
)

Parameters = tuple[Tensor, ...]


def _uniforms(seed: Tensor, like: Tensor, *_: Tensor) -> Tensor:
    return random.uniform(ops.shape(like), seed, like.dtype)


class Proposal(NamedTuple):
    point: Tensor
    chance: Tensor  # Of accepting it.


class Envelope(NamedTuple):
    prepare: Callable[..., Parameters]
    propose: Callable[..., Proposal]  # (noise, *parameters)
    noise: Callable[..., Tensor] = _uniforms  # (seed, *parameters)


def _is_top(logits: Tensor) -> Tensor:
    return last_of(logits == row_max(logits))


def _bernoulli_quantile(u: Tensor, logit: Tensor) -> Tensor:
    """The inverse CDF of the continuous Bernoulli, with a smooth gradient at 0."""
    near = ops.abs(logit) < np.finfo(str(dtype_of(u))).eps ** 0.25
    t, spread = ops.where(near, logit, 0.0), u * (1 - u)
    series = u + t * spread * (1 / 2 + t * ((1 - 2 * u) / 6 + t * (1 - 6 * spread) / 24))
    rate = -ops.abs(ops.where(near, 1.0, logit))
    tail = ops.log1p(ops.where(logit > 0, 1 - u, u) * ops.expm1(rate)) / rate
    return ops.where(near, series, ops.where(logit > 0, 1 - tail, tail))


def _prepare_auto(logits: Tensor) -> Parameters:
    layout = Layout(logits.shape[-1])
    index, logits = layout.inner(indices(ops.shape(logits)[-1])[None]), layout.inner(logits)
    top = layout.largest(logits)
    is_top, gap = index == layout.largest(ops.where(logits == top, index, -1)), top - logits
    size = layout.total(ops.cast(logits != -math.inf, logits.dtype))
    # Both envelopes are exact at any shift. Each is tightest at the saddle of the
    # classes that it draws, and the remainder envelope does not draw the top one.
    others = ops.where(is_top, -math.inf, logits)
    second = layout.largest(others)
    both = find_saddle(
        Gaps(ops.stack([logits, others]), ops.stack([top, second]), layout.axis)
    ).point
    shift, remainder_shift = both[0], ops.where(size > 1, ops.relu(both[1] - (top - second)), 0.0)

    # The log of the remainder envelope's acceptance rate over the rescaled one's.
    terms = ops.log1p((remainder_shift - shift) / (shift + gap))
    advantage = layout.total(ops.where(is_top, -ops.log(shift), terms)) + shift - remainder_shift
    remainder = advantage - (ops.log(2 * math.pi / size) / 2 + 1 / (12 * size)) > 0
    shift = ops.where(remainder, remainder_shift, shift)
    # The scale of each exponential; -1 marks a class that takes the remainder.
    scale = ops.where(remainder & is_top, -1.0, 1 / (shift + gap))
    return tuple(map(layout.outer, (scale, shift, size, remainder)))


def _propose_auto(
    u: Tensor, scale: Tensor, shift: Tensor, size: Tensor, remainder: Tensor
) -> Proposal:
    standard = ops.where(scale > 0, -ops.log(1 - u), 0.0)
    draws = standard * scale
    total = row_sum(draws)
    point = ops.where(scale < 0, 1 - total, draws * ops.where(remainder, 1.0, 1 / total))
    excess = row_sum(standard) / (total * size) - 1
    log_chance = ops.where(remainder, -shift * (1 - total), size * (ops.log1p(excess) - excess))
    return Proposal(point, ops.where(remainder & (total >= 1), 0.0, ops.exp(log_chance)))


class _Cube(NamedTuple):
    relative: Tensor  # The logits, less that of the reference class.
    drawn: Tensor
    reference: Tensor


def _prepare_cube(logits: Tensor, reference: Tensor) -> _Cube:
    drawn = (logits != -math.inf) & ~reference
    relative = ops.where(drawn, logits - row_sum(ops.where(reference, logits, 0.0)), 0.0)
    return _Cube(relative, drawn, reference)


def _propose_cube(u: Tensor, relative: Tensor, drawn: Tensor, reference: Tensor) -> Proposal:
    draws = ops.where(drawn, _bernoulli_quantile(u, relative), 0.0)
    total = row_sum(draws)
    return Proposal(ops.where(reference, 1 - total, draws), ops.cast(total <= 1, u.dtype))


def _prepare_permutation(logits: Tensor) -> Parameters:
    # The absent classes go last, and the others keep their order.
    width = ops.shape(logits)[1]
    order = ops.argsort(indices(width) + width * ops.cast(logits == -math.inf, "int32"))
    packed = in_order(logits, order)
    following = moved(packed, 1, -1, -math.inf)
    drawn = following != -math.inf
    return ops.where(drawn, packed - following, 0.0), drawn, ops.argsort(order)


def _propose_permutation(u: Tensor, steps: Tensor, drawn: Tensor, places: Tensor) -> Proposal:
    draws = ops.where(drawn, _bernoulli_quantile(u, steps), 1.0)
    order = ops.argsort(draws)
    cumulative = in_order(draws, order)
    point = cumulative - moved(cumulative, 1, 1, 0.0)
    # The log density ratio is linear in the point, so its bound is at a vertex.
    vertices = sums_to_the_end(steps - in_order(steps, order), 1)
    log_chance = row_sum(point * (vertices - row_max(vertices)))
    return Proposal(in_order(point, places), ops.exp(log_chance))


def ordered_uniforms(point: Tensor, logits: Tensor) -> Tensor:
    """The uniforms from which the ordered envelope proposes `point`."""
    relative = _prepare_cube(logits, _is_top(logits)).relative
    u = ops.where(relative == 0, point, ops.expm1(relative * point) / ops.expm1(relative))
    return ops.minimum(u, 1 - float(np.finfo(str(dtype_of(u))).epsneg))  # As every uniform is.


ENVELOPES = {
    "auto": Envelope(_prepare_auto, _propose_auto),
    "naive": Envelope(lambda x: _prepare_cube(x, last_of(x != -math.inf)), _propose_cube),
    "ordered": Envelope(lambda x: _prepare_cube(x, _is_top(x)), _propose_cube),
    "permutation": Envelope(_prepare_permutation, _propose_permutation),
}
