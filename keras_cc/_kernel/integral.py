"""What both ways of integrating share: the formulas for log Z and the mean.

    Z = (1 / 2 pi i) * integral of exp(s) / prod(s - logits) ds

docs/numerics.md derives the formulas and defines the symbols.
"""

import abc
import math

from keras import ops

from keras_cc._backend import Tensor
from keras_cc._checks import dtype_of
from keras_cc._kernel.fused import class_sum
from keras_cc._kernel.layout import Layout
from keras_cc._kernel.workarounds import end_loop


class Integral(Layout, abc.ABC):
    """`[rows, K]` logits, and a contour that crosses the real axis near `top + shift`.

    Results are in the inner layout.
    """

    shift: Tensor
    r: Tensor  # 1 / (shift + gap)
    integral: Tensor  # Z / (exp(top + shift) * prod(r)), for each row

    def __init__(self, logits: Tensor) -> None:
        super().__init__(logits.shape[-1])
        self.dtype = str(dtype_of(logits))
        self.logits = self.inner(logits)
        self.top = ops.stop_gradient(self.largest(self.logits))
        self.gap = self.top - self.logits

    @abc.abstractmethod
    def mean_factor(self) -> Tensor:
        """`mean / r`, which is of order one."""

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
        mean = end_loop(self.r * self.mean_factor())
        return mean / self.total(mean)
