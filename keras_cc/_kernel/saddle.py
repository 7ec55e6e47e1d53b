"""The saddle point of the contour integral: the `s` with `sum(alpha / (s + gap)) = 1`."""

import math
from typing import NamedTuple

from keras_cc import _backend
from keras_cc._backend import Tensor, ops
from keras_cc._checks import dtype_of
from keras_cc._kernel.forms import class_sum, reciprocal_sums
from keras_cc._kernel.rules import SADDLE_TOLERANCE

# Most rows need one or two passes, and the slowest about log2(sum(alpha)) / 2.
_MAX_PASSES = 24
_NEWTON_PASSES = 64


class Saddle(NamedTuple):
    """With `r = 1 / (point + gap)`: `excess = sum(alpha r) - 1` and `sigma^2 = sum(alpha r^2)`.

    Both sums include the lift, whose term in the first is `lifted`.
    """

    point: Tensor
    excess: Tensor
    sigma: Tensor
    lifted: Tensor = None


def find_saddle(
    logits: Tensor, top: Tensor, axis: int, alpha: Tensor | None = None, lift: Tensor | None = None
) -> Saddle:
    """Finds the saddle of each row; a gap is a logit's distance below `top`.

    With `alpha`, `lift` is that of one more class at the top, which must bring the total there to
    at least 1. A row stops moving once it is within tolerance, so its result does not depend on
    the other rows. A row that never settles gets NaN.
    """
    logits = ops.stop_gradient(logits)
    if alpha is None:
        size, arrays = ops.cast(ops.shape(logits)[axis], logits.dtype), [logits]
    else:
        size, arrays = lift + class_sum(lambda x: x, alpha, axis=axis), [logits, alpha]

    def unsettled(excess: Tensor, sigma: Tensor) -> Tensor:
        return ops.abs(excess) > SADDLE_TOLERANCE * sigma

    def improve(point: Tensor, *_: Tensor) -> tuple[Tensor, ...]:
        excess, squares = reciprocal_sums(logits, top, point, alpha, axis)
        lifted = [] if alpha is None else [lift / point]
        if lifted:
            excess, squares = excess + lifted[0], squares + lifted[0] / point
        sigma = ops.sqrt(squares)
        better = _two_pole_root(point, excess, sigma, size)
        return ops.where(unsettled(excess, sigma), better, point), excess, sigma, *lifted

    # sum(max(1 - gap / K, 0)) is exact for equal logits and for far or absent ones.
    floor = top - size
    near = class_sum(
        lambda x, *w: math.prod(w, start=ops.maximum(x - floor, 0.0)), *arrays, axis=axis
    )
    start = near / size if alpha is None else near / size + lift
    start = ops.where(start > 1, ops.minimum(start, size), 1.0)
    point, excess, sigma, *lifted = _backend.settle(
        lambda _, excess, sigma, *__: ops.any(unsettled(excess, sigma)),
        improve,
        (start, ops.ones_like(start), *[ops.zeros_like(start)] * len(arrays)),
        _MAX_PASSES,
    )
    return Saddle(point, ops.where(unsettled(excess, sigma), math.nan, excess), sigma, *lifted)


def exact_saddle(gap: Tensor, alpha: Tensor, axis: int) -> Tensor:
    """The saddle to the dtype's precision, for any positive alpha.

    `1 / sum(alpha r)` is concave, so Newton's iterates rise to it from a lower bound.
    """
    tolerance = 1e-7 if dtype_of(gap) == "float64" else 1e-3

    def improve(point: Tensor, _: Tensor) -> tuple[Tensor, Tensor]:
        r = 1 / (point + gap)
        total, squares = (ops.sum(alpha * x, axis, keepdims=True) for x in (r, r * r))
        return point + (total - 1) * total / squares, (total - 1) * ops.rsqrt(squares)

    start = ops.max(alpha - gap, axis, keepdims=True)
    return ops.while_loop(
        lambda _, miss: ops.any(miss > tolerance),
        improve,
        (start, ops.ones_like(start)),
        _NEWTON_PASSES,
    )[0]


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
    # Neither branch may be NaN, because ONNX's converter turns a choice into a product.
    root = ops.sqrt(slope * slope + 4 * gap) + ops.abs(slope)
    return ops.maximum(ops.where(slope > 0, root / 2, 2 * gap / root), 1.0)
