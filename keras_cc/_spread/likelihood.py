"""The negative log likelihood of shares or counts under a `Spread`, fused into one kernel."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from keras_cc import _backend
from keras_cc._backend import Kernel, Plan, Tensor, bound, ops
from keras_cc._family import count_kernel, in_fixed_blocks, tilted_kernel
from keras_cc._spread.design import Spread

_PLAN = Plan(block=2**17)


class Scored(NamedTuple):
    """For each row. The arrays of components by classes are flattened."""

    loss: Tensor
    in_outputs: Tensor  # Its gradients, with the correction held fixed.
    in_weights: Tensor
    correction: Tensor
    log_weight: Tensor
    logits: Tensor
    alpha: Tensor


def score_mixture(
    spread: Spread, targets: Tensor, outputs: Tensor, weights: Tensor, correction: Tensor
) -> Scored:
    """For float32 arrays of one row each. A row of zeros in `targets` is padding.

    A `correction` of NaN is found anew, and any other is kept. Holding it fixed changes a gradient
    by a multiple of `targets - mean`, whose expectation is zero.
    """
    resolution = ops.full_like(targets[:, :1], spread.resolution or 0.0)
    arrays = targets, outputs, weights, correction, resolution
    return Scored(*_backend.run(_kernel_for(spread), *arrays, plan=_PLAN))


def score_rows(
    spread: Spread,
    targets: np.ndarray | None,
    outputs: np.ndarray,
    weights: np.ndarray,
    correction: np.ndarray | None = None,
) -> Scored:
    """`score_mixture` for `[rows, K]` arrays of any length. The weights broadcast with them."""
    rows = len(outputs)
    if correction is None:
        correction = np.full((rows, spread.components * spread.classes), np.nan)
    top = np.max(outputs, -1, keepdims=True)
    outputs = np.where(top == -np.inf, 0, outputs - np.where(top == -np.inf, 0, top))
    targets = np.zeros_like(outputs) if targets is None else targets
    weights = np.broadcast_to(weights, (rows, spread.size))
    resolution = np.full((rows, 1), spread.resolution or 0)
    arrays = (np.asarray(x, "float32") for x in (targets, outputs, weights, correction, resolution))
    return Scored(*in_fixed_blocks(_kernel_for(spread), *arrays, plan=_PLAN))


def _kernel_for(spread: Spread) -> Kernel:
    """It takes the resolution as a last column, so that a new one does not compile again."""
    return bound(_kernel, dataclasses.replace(spread, resolution=spread.resolution and 1.0))


def _kernel(
    spread: Spread,
    targets: Tensor,
    outputs: Tensor,
    weights: Tensor,
    given: Tensor,
    resolution: Tensor,
) -> tuple[Tensor, ...]:
    size, count = spread.classes, spread.components + 1
    absent, unknown = outputs == -math.inf, given != given
    given = ops.reshape(ops.where(unknown, 0.0, given), (-1, count - 1, size))
    mixture = spread.mixture(outputs, weights, given)
    logits, change = spread.corrected(mixture, absent, unknown[:, :1])
    correction, logits = given + change, ops.where(absent[:, None], -math.inf, logits)

    repeated = targets[:, None] + ops.zeros_like(mixture.alpha)
    n, eta, alpha = [ops.reshape(x, (-1, size)) for x in (repeated, logits, mixture.alpha)]
    if spread.resolution is None:
        losses, *gradients = count_kernel(n, eta, alpha)[:3]
    else:
        losses, *gradients = tilted_kernel(n, eta, alpha, resolution[:1], 0.0)[:3]
    gradient = ops.concatenate(gradients, -1)
    joint = mixture.log_weight - ops.reshape(losses, (-1, count, 1))
    best = ops.max(joint, 1, keepdims=True)
    chances = ops.exp(joint - best)
    total = ops.sum(chances, 1, keepdims=True)
    used = ops.any(targets != 0, -1)
    chances = ops.where(used[:, None, None], chances / total, 0.0)
    gradient = ops.where(chances > 1e-12, ops.reshape(gradient, (-1, count, 2 * size)), 0.0)

    def parameters_of(outputs: Tensor, weights: Tensor) -> Tensor:
        again = spread.mixture(outputs, weights, correction)
        return ops.concatenate([again.logits, again.alpha, again.log_weight], -1)

    upstream = ops.concatenate([chances * gradient, -chances], -1)
    in_outputs, in_weights = _backend.pullback(parameters_of, upstream, outputs, weights)
    return (
        ops.where(used, -(best + ops.log(total))[:, 0, 0], 0.0),
        in_outputs,
        in_weights,
        ops.reshape(correction, (-1, (count - 1) * size)),
        mixture.log_weight[..., 0],
        *(ops.reshape(x, (-1, count * size)) for x in (logits, mixture.alpha)),
    )
