"""The negative log likelihood of target rows, fused into one kernel."""

import functools
import math

from keras import ops

from keras_cc import _backend
from keras_cc._backend import Kernel, Tensor
from keras_cc._family.moments import covariance_product
from keras_cc._family.shares import normalize_targets
from keras_cc._kernel import first_order

BAD_TARGET = (
    "The targets contain a negative, infinite or NaN value. They must be shares, counts or "
    "percentages; mark a padding row with zeros. If they are a teacher's logits, take their "
    "softmax, or use keras_cc.DistillationTrainer or keras_cc.CCDistillation."
)
SHARE_ON_ABSENT_CLASS = (
    "A target has a positive share on an absent class (a logit of -inf, or a probability of "
    "0), which has likelihood zero. Mark a class as absent only where its target is 0."
)


def negative_log_likelihood(targets: Tensor, logits: Tensor, smoothing: float) -> Tensor:
    """`log Z - shares . logits` for `[..., K]` tensors of one shape and dtype."""
    loss, residual, valid, possible = _backend.run(_kernel(smoothing), targets, logits)
    _backend.require(valid, BAD_TARGET)
    _backend.require(possible, SHARE_ON_ABSENT_CLASS)
    rule = functools.partial(_rule, smoothing)
    return _backend.with_gradient(loss, rule, targets, logits, residual)


def _smoothed(shares: Tensor, logits: Tensor, smoothing: float, axis: int) -> Tensor:
    if not smoothing:
        return shares
    present = ops.cast(logits != -math.inf, logits.dtype)
    uniform = present / ops.maximum(ops.sum(present, axis, keepdims=True), 1.0)
    return (1 - smoothing) * shares + smoothing * uniform


@functools.lru_cache(maxsize=64)
def _kernel(smoothing: float) -> Kernel:
    def kernel(targets: Tensor, logits: Tensor) -> tuple[Tensor, ...]:
        rows = first_order(logits)
        shares, padding, valid = normalize_targets(rows.inner_targets(targets), rows.axis)
        shares = _smoothed(shares, rows.logits, smoothing, rows.axis)
        loss = rows.shifted_log_normalizer(shares)
        impossible = ((loss == math.inf) | (rows.top == -math.inf)) & ~padding
        loss = ops.where(padding, 0.0, loss)
        residual = ops.where(impossible, math.nan, rows.mean() - shares)
        residual = rows.outer(ops.where(padding, 0.0, residual))
        loss, valid, possible = (ops.reshape(row, (-1,)) for row in (loss, valid, ~impossible))
        return loss, residual, valid, possible

    return kernel


def _rule(
    smoothing: float, upstream: Tensor, targets: Tensor, logits: Tensor, residual: Tensor
) -> list[Tensor]:
    def residual_rule(upstream: Tensor, targets: Tensor, logits: Tensor) -> list[Tensor]:
        padding = normalize_targets(targets)[1]
        upstream, logits = ops.where(padding, 0.0, upstream), ops.where(padding, 0.0, logits)
        through_targets = _through_normalization(targets, (smoothing - 1) * upstream)
        return [through_targets, covariance_product(logits, upstream)]

    absent, upstream = logits == -math.inf, upstream[..., None]
    top = ops.stop_gradient(ops.max(logits, -1, keepdims=True, initial=-math.inf))
    gap = ops.where(absent, 0.0, top - logits)
    through_targets = ops.where(absent, 0.0, _through_normalization(targets, gap))
    residual = _backend.with_gradient(residual, residual_rule, targets, logits)
    return [(1 - smoothing) * upstream * through_targets, upstream * residual, None]


def _through_normalization(targets: Tensor, gradient: Tensor) -> Tensor:
    """The gradient of the targets, given that of their shares."""
    shares, padding, _ = normalize_targets(targets)
    total = ops.where(padding, 1.0, ops.sum(targets, -1, keepdims=True))
    centred = gradient - ops.sum(shares * gradient, -1, keepdims=True)
    return ops.where(padding, 0.0, centred / total)
