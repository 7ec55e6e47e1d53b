"""The integral for a few classes in float32, with the product multiplied out.

With few classes the integrand's width varies little. So a rough shift can stand in
for the saddle, the nodes need no scaling, and their exponentials are constants.
`tools/derive_direct_rule.py` finds them.
"""

import numpy as np
from keras import ops

from keras_cc._backend.common import Tensor
from keras_cc.ops._polynomials import add_fractions, column
from keras_cc.ops._rows import Rows
from keras_cc.ops._sums import add

MAX_CLASSES = 16
# The shift is BASE + sum(max(1 - gap / REACH, 0)).
BASE, REACH = 2.0, 18.0
_NODES, _WEIGHTS = np.transpose([
    (-0.7027+0.5601j, 0.178466363+0.0931373031j),
    (-0.7844+1.8718j, -0.0562597965+0.182767192j),
    (-0.7785+3.7234j, -0.264571826-0.228769107j),
    (-1.5507+6.3260j, 0.183653305+0.0891526713j),
    (-3.1674+9.2352j, -0.0452126568-0.0192094936j),
    (-5.7105+12.4232j, 0.00396247115+0.00274629159j),
    (-9.7204+16.0225j, -4.11446165e-05-0.000119064197j),
])  # fmt: skip


class Direct(Rows):
    """log Z and the mean, for at most `MAX_CLASSES` classes."""

    def __init__(self, logits: Tensor) -> None:
        super().__init__(logits)
        far = self.total(ops.maximum(self.logits - self.top, -REACH)) / REACH
        self.shift = BASE + logits.shape[-1] + far
        self.r = 1 / (self.shift + self.gap)

        # The terms are g = weight / prod(1 + r w). One tensor, which XLA fills in one loop,
        # holds the real parts of g and then those of g * conj(w).
        w, weights = np.tile(_NODES, 2), np.append(_WEIGHTS, _WEIGHTS * _NODES.conj())
        trace, norm = column(2 * w.real, logits), column(np.abs(w) ** 2, logits)
        # The product is u + v w, with real u and v, because w^2 = trace * w - norm.
        u, (v, *others) = 1.0, ops.unstack(self.r)
        for r in others:
            u, v = u - norm * (r * v), v + r * (u + trace * v)
        real = u * column(weights.real, logits) + v * column((weights * w.conj()).real, logits)
        self._terms = ops.unstack(real / (u * (u + trace * v) + norm * v * v))
        self.integral = add(self._terms[: len(_NODES)])[None]

    def mean_factor(self) -> Tensor:
        r, terms = (
            self.r,
            zip(_NODES.tolist(), self._terms, self._terms[len(_NODES) :], strict=False),
        )
        poles = [(g + r * h, 1 + r * (2 * w.real + r * abs(w) ** 2)) for w, g, h in terms]
        return add_fractions(poles) / self.integral
