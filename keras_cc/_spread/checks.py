"""Checks of the arguments that both models take, and of shares or counts against logits."""

import math
from typing import Any, NamedTuple

import numpy as np

from keras_cc import _backend
from keras_cc._backend import Tensor, bound, ops
from keras_cc._checks import LARGEST_TOTAL, check_positive_integer
from keras_cc._family import (
    BAD_TARGET,
    SHARE_ON_ABSENT_CLASS,
    TOO_MANY,
    in_fixed_blocks,
    normalize_targets,
)
from keras_cc._kernel import is_residue

FAULTS = (
    BAD_TARGET,
    SHARE_ON_ABSENT_CLASS,
    'With targets="counts", the targets must be whole numbers. For fractions or percentages, pass '
    'targets="shares".',
    TOO_MANY,
)


class Checked(NamedTuple):
    residual: Tensor  # The softmax less the shares; 0 for padding or a fault.
    total: Tensor  # Likewise 0 there.
    fault: Tensor  # 0, or 1 more than an index of `FAULTS`.


def check_targets(counts: bool, targets: Tensor, outputs: Tensor) -> Checked:
    """For `[rows, K]` tensors in float32."""
    return Checked(*_backend.run(bound(_kernel, counts), targets, outputs))


def _kernel(counts: bool, targets: Tensor, outputs: Tensor) -> tuple[Tensor, ...]:
    shares, padding, valid = normalize_targets(targets)
    total = ops.sum(targets, -1)
    lost = (outputs == -math.inf) & ~is_residue(shares, targets, shares.shape[-1])
    found = [~valid[:, 0], ops.any(lost, -1)]
    if counts:
        found.extend([ops.any(targets != ops.round(targets), -1), total > LARGEST_TOTAL])
    fault = ops.zeros_like(total)
    for index in reversed(range(len(found))):
        fault = ops.where(found[index], index + 1.0, fault)
    used = (fault == 0) & ~padding[:, 0]
    scaled = ops.exp(outputs - ops.max(outputs, -1, keepdims=True))
    residual = scaled * (1 / ops.sum(scaled, -1, keepdims=True)) - shares
    residual = ops.where(used[:, None], residual, 0.0)
    return residual, ops.where(used, total, 0.0), ops.cast(fault, "int32")


def check_design(targets: str, components: Any) -> None:
    if targets not in ("shares", "counts"):
        raise ValueError(f'`targets` must be "shares" or "counts". Received {targets!r}.')
    check_positive_integer("components", components)


def check_level(level: float) -> None:
    if np.ndim(level) or not 0 < level < 1:
        raise ValueError(
            f"`level` must be a number in (0, 1). Received {level}. For 90%, pass 0.9."
        )


def totals_for(total: Any, shape: tuple[int, ...]) -> np.ndarray | None:
    """A checked total for each row of a batch of this shape, as a column."""
    if total is None:
        return None
    total = np.asarray(total, float)
    total = total[..., 0] if total.shape == (*shape, 1) else total
    try:
        total = np.broadcast_to(total, shape)
    except ValueError:
        raise ValueError(
            f"`total` must be one number, or one a row: shape {shape}. Received {total.shape}."
        ) from None
    if not np.all((total >= 1) & (total <= LARGEST_TOTAL) & (total == np.round(total))):
        raise ValueError(f"`total` must be whole numbers from 1 to {LARGEST_TOTAL:,.0f}.")
    return np.asarray(total.reshape(-1, 1))


def require_targets(
    counts: bool, targets: np.ndarray, outputs: np.ndarray, before: int = 0
) -> None:
    """Names what is wrong with any `[rows, K]` targets, which have some rows `before` them."""
    arrays = (np.asarray(x, "float32") for x in (targets, outputs))
    faults = in_fixed_blocks(bound(_kernel, counts), *arrays, entries=2**15)[-1]
    if faults.any():
        row = int(np.flatnonzero(faults)[0])
        raise ValueError(
            f"{FAULTS[faults[row] - 1]} The first such row is {before + row}: {targets[row]}."
        )
