"""For each class of a row, a few classes that stand for all the others."""

import math
from typing import NamedTuple

from keras_cc._backend import Tensor, ops
from keras_cc._kernel.saddle import exact_saddle

FAR = 1e30  # The gap of a class that is not there.
_CLUSTERS = 5


class Classes(NamedTuple):
    """A class with a concentration of 0 is not there."""

    gap: Tensor
    alpha: Tensor


def own_and_others(logits: Tensor, alpha: Tensor) -> tuple[Classes, Classes]:
    """For each entry of `[rows, K]` parameters: its class, and a few that stand for the rest."""
    size, absent = logits.shape[-1], logits == -math.inf
    gap = ops.minimum(ops.max(logits, -1, keepdims=True) - logits, FAR)
    alpha = ops.where(absent, 0.0, alpha)
    if size <= 2 * _CLUSTERS + 2:
        others = [
            ops.stack([ops.roll(x, shift, -1) for shift in range(1, size)]) for x in (gap, alpha)
        ]
    else:
        others = _clustered(gap, alpha)
    count = min(size - 1, 2 * _CLUSTERS + 1)
    own = Classes(*(ops.reshape(x, (1, -1)) for x in (gap, alpha)))
    return own, Classes(*(ops.reshape(x, (count, -1)) for x in others))


def _clustered(gap: Tensor, alpha: Tensor) -> list[Tensor]:
    """The top class, and two for each cluster of similar scales r, as `[n, rows, K]`.

    The two are a Gauss rule: they keep the cluster's sums of `alpha r^n` for n from 0 to 3.
    """
    order = ops.argsort(gap, -1)
    gap, alpha = (ops.take_along_axis(x, order, -1) for x in (gap, alpha))
    is_top = ops.cast(ops.arange(gap.shape[-1]) == 0, "float32")
    saddle = exact_saddle(gap, ops.maximum(alpha, is_top), -1)
    r, rest = 1 / (saddle + gap), alpha * (1 - is_top)
    # Clusters take equal lengths of log r, which counts for less below a large concentration.
    steps = ops.minimum(ops.log(r[:, 1:-1] / r[:, 2:]), 3.0) * ops.sign(alpha[:, 2:])
    steps = steps * ops.rsqrt(1 + ops.cumsum(rest[:, 1:-1], -1))
    length = ops.concatenate([0 * r[:, :2], ops.cumsum(steps, -1)], -1)
    cluster = ops.floor(length / (length[:, -1:] * 1.001 + 1e-6) * _CLUSTERS)
    member = cluster == ops.cast(ops.arange(_CLUSTERS), "float32")[:, None, None]
    member = ops.cast(member, "float32") * ops.sign(rest)
    unit = ops.maximum(ops.max(member * r, -1, keepdims=True), 1 / FAR)
    scaled = member * r / unit
    weight, *sums = ops.unstack(
        _without_own(ops.stack([member * rest * scaled**n for n in range(4)])), 4
    )
    mean, square, cube = (x / ops.maximum(weight, 1e-30) for x in sums)
    variance = ops.maximum(square - mean * mean, 1e-7 * square + 1e-30)
    skew = (cube - mean * (3 * square - 2 * mean * mean)) / variance / 2
    wide = ops.sqrt(variance + skew * skew) + ops.abs(skew)
    up = ops.clip(ops.where(skew > 0, wide, variance / wide), 1e-20, ops.maximum(1 - mean, 1e-20))
    down = ops.minimum(variance / up, 0.999 * mean)
    scales = ops.concatenate([unit * (mean + up), unit * (mean - down)])
    gaps = ops.clip(1 / scales - saddle, 0.0, FAR)
    alphas = ops.concatenate([weight * (down / (up + down)), weight * (up / (up + down))])
    gaps = ops.concatenate([0 * gap[None], gaps])
    alphas = ops.concatenate([(alpha[:, :1] * (1 - is_top))[None], alphas])
    back = ops.argsort(order, -1)[None]
    return [ops.take_along_axis(x, back, -1) for x in (gaps, alphas)]


def _without_own(values: Tensor) -> Tensor:
    """For each class, the sum over the others. Taking it from the total would cancel."""

    def before(x: Tensor) -> Tensor:
        return ops.cumsum(ops.concatenate([0 * x[..., :1], x[..., :-1]], -1), -1)

    return before(values) + ops.flip(before(ops.flip(values, -1)), -1)
