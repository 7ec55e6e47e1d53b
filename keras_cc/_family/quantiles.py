"""Fast, approximate quantiles of each share. They have no gradient."""

import math

import numpy as np

from keras_cc import _backend
from keras_cc._backend import Plan, Tensor, bound, ops
from keras_cc._checks import is_supported
from keras_cc._family.numpy_blocks import ENTRIES, in_fixed_blocks
from keras_cc._kernel import log_odds_quantiles

_PLAN = Plan(block=ENTRIES)


def quantile(logits: Tensor, alpha: Tensor, probability: Tensor) -> Tensor:
    """For `[..., K]` tensors of one shape and dtype."""
    return _backend.run(_kernel, logits, alpha, probability, plan=_PLAN)[0]


def quantile_of_arrays(*arrays: np.ndarray) -> np.ndarray:
    """The same for NumPy arrays."""
    return in_fixed_blocks(_kernel, *arrays, plan=_PLAN)[0]


def log_odds_table(logits: np.ndarray, alpha: np.ndarray, levels: tuple[float, ...]) -> np.ndarray:
    """`[..., K, levels]` quantiles of the log odds of each share."""
    (table,) = in_fixed_blocks(bound(_table_kernel, levels), np.float32(logits), np.float32(alpha))
    return np.asarray(table.reshape(*logits.shape, len(levels)))


def _log_odds(logits: Tensor, alpha: Tensor, probability: Tensor) -> Tensor:
    """As `log_odds_quantiles`, with the shares that are constant, and NaN for an invalid row."""
    absent = logits == -math.inf
    valid = ops.all(absent | (is_supported(alpha) & (logits < math.inf)), -1, keepdims=True)
    present = ops.sum(ops.cast(~absent, "float32"), -1, keepdims=True)
    varies = valid & (present > 1)
    # The gaps are taken before the cast, so that a common offset costs float64 no digits.
    shifted = ops.where(varies, logits - ops.max(logits, -1, keepdims=True), 0.0)
    arrays = shifted, ops.where(varies, alpha, 1.0), probability
    odds = log_odds_quantiles(*(ops.cast(x, "float32") for x in arrays))
    fixed = ops.where(valid & (present > 0), ops.where(absent, -math.inf, math.inf), math.nan)
    fixed, varies = (ops.reshape(x, (1, -1)) for x in (fixed, varies & ~absent))
    odds = ops.where(probability == 0, -math.inf, ops.where(probability == 1, math.inf, odds))
    odds = ops.where(varies, odds, ops.cast(fixed, "float32"))
    return ops.where((probability >= 0) & (probability <= 1), odds, math.nan)


def _kernel(logits: Tensor, alpha: Tensor, probability: Tensor) -> tuple[Tensor]:
    odds = _log_odds(logits, alpha, ops.reshape(probability, (1, -1)))
    odds = ops.cast(ops.reshape(odds, (-1, logits.shape[-1])), logits.dtype)
    small = ops.exp(-ops.abs(odds))
    small = small / (1 + small)
    return (ops.where(odds > 0, 1 - small, small),)


def _table_kernel(levels: tuple[float, ...], logits: Tensor, alpha: Tensor) -> tuple[Tensor]:
    odds = _log_odds(logits, alpha, _backend.constant(np.array(levels)[:, None], logits))
    return (ops.reshape(ops.transpose(odds), (-1, logits.shape[-1] * len(levels))),)
