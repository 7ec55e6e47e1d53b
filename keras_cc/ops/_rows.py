"""What both ways of integrating share: the layout, and log Z and the mean.

    Z = (1 / 2 pi i) * integral of exp(s) / prod(s - logits) ds

docs/numerics.md derives the formulas and defines the symbols. Complex numbers
are pairs of real tensors.
"""

import abc
import math

import keras
from keras import ops

from keras_cc._backend.common import Tensor
from keras_cc.ops._sums import class_sum

Complex = tuple[Tensor, Tensor]

# Up to this many classes, rows go on the last axis, where they fill vector lanes.
_NARROW = 32


class Rows(abc.ABC):
    """`[rows, K]` logits, and a contour that crosses the real axis near `top + shift`.

    Inside, a per-class tensor has classes on `axis`, a per-row tensor has size 1
    there, and a per-node tensor is `[nodes, rows]`.
    """

    shift: Tensor
    r: Tensor  # 1 / (shift + gap)
    integral: Tensor  # Z / (exp(top + shift) * prod(r)), for each row

    def __init__(self, logits: Tensor) -> None:
        self.dtype = keras.backend.standardize_dtype(logits.dtype)
        self.axis = -2 if (logits.shape[-1] or math.inf) <= _NARROW else -1
        self.logits = self.inner(logits)
        self.top = ops.stop_gradient(ops.max(self.logits, self.axis, keepdims=True))
        self.gap = self.top - self.logits

    @abc.abstractmethod
    def mean_factor(self) -> Tensor:
        """`mean / r`, which is of order one."""

    def inner(self, values: Tensor) -> Tensor:
        """Converts `[rows, K]` values to the inner layout."""
        # Reversing the classes stops XLA from undoing the transposition.
        return ops.flip(ops.transpose(values), 0) if self.axis == -2 else values

    def outer(self, values: Tensor) -> Tensor:
        """Converts per-class values back to `[rows, K]`."""
        return ops.transpose(ops.flip(values, 0)) if self.axis == -2 else values

    def total(self, values: Tensor) -> Tensor:
        """The sum over classes."""
        return ops.sum(values, self.axis, keepdims=True)

    def shifted_log_normalizer(self, shares: Tensor | None = None) -> Tensor:
        """`log Z - max(logits)`; given shares, `log Z - shares . logits`."""

        def term(logits: Tensor, share: Tensor | None = None) -> Tensor:
            gap = self.top - logits
            value, absent = -ops.log(self.shift + gap), 0.0
            if share is not None:
                value, absent = value + share * gap, ops.where(share > 0, math.inf, share)
            return ops.where(gap == math.inf, absent, value)

        arrays = [self.logits] if shares is None else [self.logits, shares]
        return self.shift + class_sum(term, *arrays, axis=self.axis) + ops.log(self.integral)

    def mean(self) -> Tensor:
        mean = self.r * self.mean_factor()
        return mean / self.total(mean)
