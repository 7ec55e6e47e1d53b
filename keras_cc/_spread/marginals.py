"""One share's distribution under a mixture, and that of a count which is drawn from the share.

A component's log odds are cut into segments between its quantiles, and each is taken as a normal
of the same mean and variance. That makes the distribution function smooth, and cheap to bisect.
"""

import math
import statistics
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from keras_cc import _backend
from keras_cc._backend import Tensor, bound, ops
from keras_cc._family import in_fixed_blocks, log_odds_table

# Levels that are densest in the tails, where intervals end.
_LEVELS = tuple(map(statistics.NormalDist().cdf, 1.75 * np.sinh(np.linspace(-1.5, 1.5, 49))))
_BISECTIONS = 26
Cdf = Callable[[Tensor], Tensor]


class Marginals:
    """For `[rows, components]` weights, and `[rows, components, K]` logits and concentrations.

    Args:
        total: `[rows, 1]`, for counts with these totals in place of shares.
        noise: The standard deviation of a normal that is added to each share's log odds.
    """

    def __init__(
        self,
        weight: np.ndarray,
        logits: np.ndarray,
        alpha: np.ndarray,
        total: np.ndarray | None,
        noise: Any = 0.0,
    ) -> None:
        rows, self.count, size = logits.shape
        table = log_odds_table(logits, alpha, _LEVELS).swapaxes(1, 2)
        self.fixed = table[:, :, 0, 0]  # The log odds of a share that cannot vary are infinite.
        self.varies = np.isfinite(self.fixed)
        table = np.where(self.varies[..., None, None], table, 0)
        self.table = table.reshape(rows, size, self.count * len(_LEVELS))
        self.weight = np.broadcast_to(weight[:, None], (rows, size, self.count))
        self.total, self.noise = total, noise

    def quantiles(self, lower: Any, upper: Any) -> np.ndarray:
        """`[2, rows, K]` shares, or counts over their total, at two probabilities."""
        ends = self._run(lower, upper, inverse=True)
        constant = np.where(np.isnan(self.fixed), np.nan, self.fixed > 0)
        return np.where(self.varies, ends if self.total is None else ends / self.total, constant)

    def cdf(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """`[2, rows, K]` probabilities up to two shares or counts; NaN for one that cannot vary."""
        points, highest = np.stack([lower, upper]), 1 if self.total is None else self.total
        if self.total is None:
            inner = special.logit(points).clip(-90, 90)
        else:
            inner = points.clip(0, highest - 1)
        found = np.where(points >= highest, 1, self._run(inner[0], inner[1], False).clip(0, 1))
        return np.where(self.varies, np.where(points < 0, 0, found), np.nan)

    def _run(self, lower: Any, upper: Any, inverse: bool) -> np.ndarray:
        total = 1 if self.total is None else self.total
        columns = np.broadcast_arrays(self.fixed, lower, upper, total, self.noise)[1:]
        others = np.concatenate([np.stack(columns, -1), self.weight], -1, dtype="float32")
        kernel = bound(_kernel, self.count, self.total is not None, inverse)
        (found,) = in_fixed_blocks(kernel, self.table, others, entries=2**16)
        return np.moveaxis(found, -1, 0).astype(float)


def _kernel(
    count: int, of_counts: bool, inverse: bool, table: Tensor, others: Tensor
) -> tuple[Tensor]:
    # `[segments, 1, rows]`, against points that are `[2, rows]`.
    table = ops.transpose(ops.reshape(table, (-1, count, len(_LEVELS))), (1, 2, 0))
    others, shape = ops.transpose(others), (count * (len(_LEVELS) - 1), 1, -1)
    given, total, noise, weight = others[:2], others[2], others[3], others[4:]
    mass = _backend.constant(np.diff([0, *_LEVELS[1:-1], 1])[:, None], table)
    mass = ops.reshape(mass * weight[:, None] / ops.sum(weight, 0), shape)
    left, right = (ops.reshape(x, shape) for x in (table[:, :-1], table[:, 1:]))
    centre, spread = (left + right) / 2, ops.sqrt(ops.square(right - left) / 12 + noise * noise)
    if of_counts:
        cdf = _count_cdf(mass, centre, spread, total)
        return (ops.transpose(_least_count(cdf, given, total) if inverse else cdf(given)),)
    cdf = _odds_cdf(mass, centre, spread)
    if not inverse:
        return (ops.transpose(cdf(given)),)
    bounds = ops.min(centre - 6 * spread, 0), ops.max(centre + 6 * spread, 0)
    return (ops.transpose(_least_share(cdf, given, bounds)),)


def _odds_cdf(mass: Tensor, centre: Tensor, spread: Tensor) -> Cdf:
    inverse = 1 / ops.maximum(spread, 1e-7)
    return lambda odds: ops.sum(mass * _normal_cdf((odds - centre) * inverse), 0)


def _least_share(cdf: Cdf, goal: Tensor, bounds: tuple[Tensor, Tensor]) -> Tensor:
    def bisect(_: Tensor, state: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        low, high = state
        middle = (low + high) / 2
        below = cdf(middle) < goal
        return ops.where(below, middle, low), ops.where(below, high, middle)

    # Beyond these log odds, float32 has no other share than 0 or 1.
    start = tuple(ops.clip(bound, -90.0, 90.0) + 0 * goal for bound in bounds)
    odds = ops.fori_loop(0, _BISECTIONS, bisect, start)[1]
    return 1 / (1 + ops.exp(-odds))


def _count_cdf(mass: Tensor, centre: Tensor, spread: Tensor, total: Tensor) -> Cdf:
    """For counts from 0 to one less than the total."""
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

    return cdf


def _least_count(cdf: Cdf, goal: Tensor, total: Tensor) -> Tensor:
    def bisect(low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
        middle = ops.minimum(low + ops.floor((high - low) / 2), total - 1)
        below = cdf(middle) < goal
        return ops.where(below, middle + 1, low), ops.where(below, high, middle)

    start = 0 * goal, total + 0 * goal
    return ops.while_loop(lambda low, high: ops.any(low < high), bisect, start, _BISECTIONS)[1]


def _normal_cdf(z: Tensor) -> Tensor:
    return 0.5 + 0.5 * ops.erf(z * math.sqrt(0.5))
