"""The saddle point of the contour integral: the `s` with `sum(1 / (s + gap)) = 1`."""

import math
from typing import NamedTuple

from keras import ops

from keras_cc._backend import Tensor
from keras_cc._kernel.fused import class_sum
from keras_cc._kernel.rules import SADDLE_TOLERANCE
from keras_cc._kernel.workarounds import computed_after

# Most rows need one or two passes, and the slowest about log2(K) / 2.
_MAX_PASSES = 40


class Saddle(NamedTuple):
    """With `r = 1 / (point + gap)`: `excess = sum(r) - 1` and `sigma = |r|`."""

    point: Tensor
    excess: Tensor
    sigma: Tensor


def find_saddle(logits: Tensor, top: Tensor, axis: int) -> Saddle:
    """Finds the saddle of each row; a gap is a logit's distance below `top`.

    A row stops moving once it is within tolerance, so its result does not depend
    on the other rows. A row that never settles gets NaN.
    """
    logits = ops.stop_gradient(logits)
    size = ops.cast(ops.shape(logits)[axis], logits.dtype)

    def unsettled(excess: Tensor, sigma: Tensor) -> Tensor:
        return ops.abs(excess) > SADDLE_TOLERANCE * sigma

    def improve(point: Tensor, *_: Tensor) -> tuple[Tensor, ...]:
        excess, sigma = _sums(logits, computed_after(top, point), point, axis)
        better = _two_pole_root(point, excess, sigma, size)
        return ops.where(unsettled(excess, sigma), better, point), excess, sigma

    # sum(max(1 - gap / K, 0)) is exact for equal logits and for far or absent ones.
    floor = top - size
    start = class_sum(lambda x: ops.maximum(x - floor, 0.0), logits, axis=axis) / size
    start = ops.where(start > 1, ops.minimum(start, size), 1.0)
    point, excess, sigma = ops.while_loop(
        lambda _, excess, sigma: ops.any(unsettled(excess, sigma)),
        improve,
        (start, ops.ones_like(start), ops.zeros_like(start)),
        _MAX_PASSES,
    )
    return Saddle(point, ops.where(unsettled(excess, sigma), math.nan, excess), sigma)


def _sums(logits: Tensor, top: Tensor, point: Tensor, axis: int) -> tuple[Tensor, Tensor]:
    """`sum(r) - 1` and `|r|`. The two share no quotient, which XLA would store."""
    size = logits.shape[axis] or 0
    # Summing about 1 / K keeps the digits of long flat rows. This is exact in float32.
    centre = round(2**24 / size) / 2**24 if size else 0.0
    total = class_sum(lambda x: 1 / (point + (top - x)) - centre, logits, axis=axis)
    squares = class_sum(lambda x: 1 / ops.square(point + (top - x)), logits, axis=axis)
    return total + (size * centre - 1), ops.sqrt(squares)


def _two_pole_root(point: Tensor, excess: Tensor, sigma: Tensor, size: Tensor) -> Tensor:
    """Solves `1 / s + count / (s + gap) = 1`, matched in value and slope at `point`.

    The first term is the largest logit's, exactly. The model never exceeds the true
    sum, so the roots rise to the saddle, faster than Newton's iterates do.
    """
    rest = ops.maximum(excess + (1 - 1 / point), 1e-6)
    squares = ops.clip(sigma * sigma - 1 / (point * point), rest * rest / size, rest / point)
    span = rest / squares
    count, gap = rest * span, ops.maximum(span - point, 0.0)
    slope = 1 + count - gap
    root = ops.sqrt(slope * slope + 4 * gap)
    return ops.maximum(ops.where(slope > 0, (slope + root) / 2, 2 * gap / (root - slope)), 1.0)
