"""Quantiles of a share under a mixture, and of a count that is drawn from that share.

A component's log odds are cut into segments between its quantiles, and each is taken as a normal
of the same mean and variance. That makes the distribution function smooth, and cheap to bisect.
"""

import functools
import math
import statistics

import numpy as np

from keras_cc import _backend
from keras_cc._backend import Kernel, Tensor, ops
from keras_cc._family.blocks import in_fixed_blocks
from keras_cc._family.quantiles import log_odds_table

# Levels that are densest in the tails, where intervals end.
_LEVELS = tuple(map(statistics.NormalDist().cdf, 1.75 * np.sinh(np.linspace(-1.5, 1.5, 49))))
_BISECTIONS = 26


def mixture_quantiles(
    weight: np.ndarray,
    logits: np.ndarray,
    alpha: np.ndarray,
    tail: np.ndarray,
    total: np.ndarray | None = None,
    noise: np.ndarray | float = 0.0,
) -> np.ndarray:
    """`[2, rows, K]` shares at the probabilities `tail` and `1 - tail`.

    Args:
        weight: `[rows, components]`.
        logits: `[rows, components, K]`, as is `alpha`.
        tail: It broadcasts with `[rows, K]`, as do the next two.
        total: For the quantiles of a count, over this total.
        noise: The standard deviation of a normal that is added to each share's log odds.
    """
    rows, count, size = logits.shape
    table = log_odds_table(logits, alpha, _LEVELS).swapaxes(1, 2)
    fixed = table[:, :, 0, 0]
    varies = np.isfinite(fixed)
    table = np.where(varies[..., None, None], table, 0).reshape(rows, size, count * len(_LEVELS))
    columns = np.broadcast_arrays(fixed, tail, 1 if total is None else total, noise)[1:]
    weight = np.broadcast_to(weight[:, None], (rows, size, count))
    others = np.concatenate([np.stack(columns, -1), weight], -1, dtype="float32")
    kernel = _kernel(count, total is not None)
    (ends,) = in_fixed_blocks(kernel, table, others, entries=2**16)
    constant = np.where(np.isnan(fixed), np.nan, fixed > 0)
    ends = np.moveaxis(ends, -1, 0).astype(float)
    return np.where(varies, ends if total is None else ends / total, constant)


@functools.lru_cache(maxsize=32)
def _kernel(count: int, of_counts: bool) -> Kernel:
    def kernel(table: Tensor, others: Tensor) -> tuple[Tensor]:
        # `[segments, 1, rows]`, against points that are `[2, rows]`.
        table = ops.transpose(ops.reshape(table, (-1, count, len(_LEVELS))), (1, 2, 0))
        others, shape = ops.transpose(others), (count * (len(_LEVELS) - 1), 1, -1)
        mass = _backend.constant(np.diff([0, *_LEVELS[1:-1], 1])[:, None], table)
        mass = ops.reshape(mass * others[3:, None], shape)
        left, right = (ops.reshape(x, shape) for x in (table[:, :-1], table[:, 1:]))
        tail, total, noise = ops.unstack(others[:3], 3)
        goal = ops.stack([tail, 1 - tail]) * ops.sum(mass, 0)
        centre, spread = (left + right) / 2, ops.sqrt(ops.square(right - left) / 12 + noise * noise)
        if of_counts:
            return (ops.transpose(_count_quantile(mass, centre, spread, total, goal)),)
        inverse = 1 / ops.maximum(spread, 1e-7)

        def is_below(odds: Tensor) -> Tensor:
            return ops.sum(mass * _normal_cdf((odds - centre) * inverse), 0) < goal

        # Beyond these log odds, float32 has no other share than 0 or 1.
        ends = (
            ops.clip(x, -90.0, 90.0) + 0 * goal
            for x in (ops.min(centre - 6 * spread, 0), ops.max(centre + 6 * spread, 0))
        )

        def bisect(_: Tensor, state: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
            low, high = state
            middle = (low + high) / 2
            below = is_below(middle)
            return ops.where(below, middle, low), ops.where(below, high, middle)

        odds = ops.fori_loop(0, _BISECTIONS, bisect, tuple(ends))[1]
        return (ops.transpose(1 / (1 + ops.exp(-odds))),)

    return kernel


def _count_quantile(
    mass: Tensor, centre: Tensor, spread: Tensor, total: Tensor, goal: Tensor
) -> Tensor:
    """The least n whose distribution function reaches the goal."""
    centre, spread = ops.clip(centre, -40.0, 40.0), ops.where(ops.abs(centre) < 40, spread, 0.0)
    root = ops.exp(-centre / 3)
    log_rest = -ops.log1p(ops.exp(centre))
    none, not_all = ops.exp(total * log_rest), 1 - ops.exp(-total * ops.log1p(ops.exp(-centre)))

    def cdf(n: Tensor) -> Tensor:
        # The binomial's, by the cube roots of Camp and Paulson, whose error is largest at its ends.
        a, b = 1 / (9 * (total - n)), 1 / (9 * (n + 1))
        ratio = ops.exp(ops.log(a / b) / 3) * root
        inverse = ops.rsqrt(a + b * ratio * ratio)
        z = ((1 - b) * ratio - (1 - a)) * inverse
        slope = ratio * (a * (1 - b) + b * (1 - a) * ratio) * inverse**3 / 3
        blurred = _normal_cdf(z * ops.rsqrt(1 + ops.square(slope * spread)))
        error = ops.where(n == 0, none, not_all) - _normal_cdf(z)
        return ops.sum(mass * (blurred + ops.where((n == 0) | (n == total - 1), error, 0.0)), 0)

    def bisect(low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
        middle = ops.minimum(low + ops.floor((high - low) / 2), total - 1)
        below = cdf(middle) < goal
        return ops.where(below, middle + 1, low), ops.where(below, high, middle)

    start = 0 * goal, total + 0 * goal
    return ops.while_loop(lambda low, high: ops.any(low < high), bisect, start, _BISECTIONS)[1]


def _normal_cdf(z: Tensor) -> Tensor:
    return 0.5 + 0.5 * ops.erf(z * math.sqrt(0.5))
