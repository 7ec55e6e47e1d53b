"""The check of shares or counts against a network's logits, and their cross-entropy's gradient."""

import functools
import math
from typing import NamedTuple

from keras_cc import _backend
from keras_cc._backend import Kernel, Tensor, ops
from keras_cc._checks import LARGEST_TOTAL
from keras_cc._family.count_likelihood import TOO_MANY
from keras_cc._family.likelihood import BAD_TARGET, SHARE_ON_ABSENT_CLASS
from keras_cc._family.shares import normalize_targets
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
    return Checked(*_backend.run(targets_kernel(counts), targets, outputs))


@functools.cache
def targets_kernel(counts: bool) -> Kernel:
    def kernel(targets: Tensor, outputs: Tensor) -> tuple[Tensor, ...]:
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

    return kernel
