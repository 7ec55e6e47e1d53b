"""The normalizer and its derivatives as integrals along one fixed contour.

    Z = (1 / 2 pi i) * integral of exp(s) / prod(s - logits) ds

docs/numerics.md derives the formulas and defines the symbols. Complex numbers
are pairs of real tensors.
"""

import functools
import math
from typing import Any

import keras
import numpy as np
from keras import ops
from numpy.typing import NDArray

from keras_cc._backend.common import Tensor
from keras_cc.ops._polynomials import class_moments, column, contract, evaluate, moment_table
from keras_cc.ops._rule import rule_for
from keras_cc.ops._saddle import excess_of, find_saddle

Complex = tuple[Tensor, Tensor]

# Up to this many classes, rows go on the last axis, where they fill vector lanes.
_NARROW = 16
# A class with more than this share of sum(a^2) is pinned down by the others.
_DOMINANT = 0.6


class Quadrature:
    """The integrals for `[rows, K]` logits, with moments up to `order`.

    Inside, a per-class tensor has classes on `axis`, a per-row tensor has size 1
    there, and a per-node tensor is `[nodes, rows]`.
    """

    def __init__(self, logits: Tensor, order: int) -> None:
        self.dtype = keras.backend.standardize_dtype(logits.dtype)
        self.rule = rule_for(self.dtype, order)
        self.axis = -2 if (logits.shape[-1] or math.inf) <= _NARROW else -1
        logits = self.flip(logits)
        self.top = ops.stop_gradient(ops.max(logits, self.axis, keepdims=True))
        self.gap = self.top - logits
        self.saddle, excess, self.sigma = find_saddle(logits, self.top, self.axis)
        self.r = 1 / (self.saddle + self.gap)
        if order > 1:  # These kernels are differentiated; the search is not.
            excess = excess_of(self.r, self.axis)

        nodes, weights = self.rule.contour
        real, imag = self._class_sum(self.rule.tables.exponent)
        offset = ops.squeeze(excess / self.sigma, self.axis)
        log_weights = np.log(weights)
        real = real + column(log_weights.real, real) - offset * column(nodes.real, real)
        imag = imag + column(log_weights.imag, imag) - offset * column(nodes.imag, imag)
        size = ops.exp(real)
        real, imag = (size * part for part in _cos_sin(imag, self.dtype))
        self.integral = ops.sum(real, 0)
        self.weights = real / self.integral, imag / self.integral

    def flip(self, values: Tensor) -> Tensor:
        """Converts per-class values between `[rows, K]` and the inner layout."""
        return ops.transpose(values) if self.axis == -2 else values

    def total(self, values: Tensor) -> Tensor:
        """The sum over classes."""
        return ops.sum(values, self.axis, keepdims=True)

    def shifted_log_normalizer(self, shares: Tensor | None = None) -> Tensor:
        """`log Z - max(logits)`; given shares, `log Z - shares . logits`."""
        terms, absent = -ops.log(self.saddle + self.gap), 0.0
        if shares is not None:
            terms, absent = terms + shares * self.gap, ops.where(shares > 0, math.inf, shares)
        total = self.total(ops.where(self.gap == math.inf, absent, terms))
        return self.saddle + total + ops.log(ops.expand_dims(self.integral, self.axis) / self.sigma)

    def mean_factor(self) -> Tensor:
        """`mean / r`, which is of order one."""
        return self._expect(self.weights, self.rule.tables.pole)

    def mean(self) -> Tensor:
        mean = self.r * self.mean_factor()
        return mean / self.total(mean)

    def covariance_product(self, vector: Tensor) -> Tensor:
        """The covariance times `vector`, in time linear in K."""
        mass = self.a * self.a
        vector = ops.where(self.r == 0, 0.0, vector)
        # Constants are in the null space. Removing one that zeroes the dominant
        # class leaves only terms that do not cancel.
        pivot = ops.where(self.total(self.dominant) > 0, self.dominant, mass)
        vector = vector - self.total(pivot * vector)
        real, imag = self._centred(self._class_sum(self.rule.tables.slope, vector))
        coupling = self._expect(self._weighted((real, imag)), self.rule.tables.slope)
        product = self.r * self.r * (coupling + vector * self._double_pole)
        product = product * (1 - self.dominant)
        return product - self.dominant * self.total(product)

    def variance(self) -> Tensor:
        factor = self.mean_factor()
        direct = self.r * self.r * (2 * self._double_pole - factor * factor)
        return ops.where(self.dominant > 0, self.covariance_product(self.dominant), direct)

    def covariance(self) -> Tensor:
        """The whole matrix, as `[rows, K, K]`."""
        nodes = self.rule.contour[0]
        # The slope 1 / (1 / w + a) of each class at each node: [K, nodes, rows].
        a, scale = (
            ops.transpose(self.flip(values))[:, None]
            for values in (self.a, self.r * self.a * (1 - self.dominant))
        )
        real, imag = column((1 / nodes).real, a) + a, column((1 / nodes).imag, a)
        norm = real * real + imag * imag
        real, imag = self._centred((real / norm, -imag / norm))
        right = real * scale, imag * scale
        left = self._weighted(right)

        def outer(u: Tensor, v: Tensor) -> Tensor:
            u, v = (ops.unstack(ops.transpose(x, (1, 2, 0)), len(nodes)) for x in (u, v))
            return sum(p[:, :, None] * q[:, None, :] for p, q in zip(u, v, strict=True))

        matrix = outer(left[0], right[0]) - outer(left[1], right[1])
        index = ops.arange(ops.shape(matrix)[-1])
        diagonal = self.flip(self.r * self.r * self._double_pole * (1 - self.dominant))
        matrix += ops.where(index[:, None] == index, diagonal[:, None, :], 0.0)
        dominant = self.flip(self.dominant)
        matrix -= dominant[:, :, None] * ops.sum(matrix, 1, keepdims=True)
        matrix -= dominant[:, None, :] * ops.sum(matrix, 2, keepdims=True)
        return (matrix + ops.swapaxes(matrix, 1, 2)) / 2

    @functools.cached_property
    def a(self) -> Tensor:
        return self.r / self.sigma

    @functools.cached_property
    def dominant(self) -> Tensor:
        """1 for the class, if any, that holds most of sum(a^2), and 0 for the rest."""
        return ops.cast(self.a * self.a > _DOMINANT, self.dtype)

    @functools.cached_property
    def _double_pole(self) -> Tensor:
        return self._expect(self.weights, self.rule.tables.double_pole)

    def _weighted(self, values: Complex) -> Complex:
        (p, q), (real, imag) = self.weights, values
        return p * real - q * imag, p * imag + q * real

    def _centred(self, values: Complex) -> Complex:
        return values[0] - ops.sum(self._weighted(values)[0], -2, keepdims=True), values[1]

    def _class_sum(self, table: NDArray[Any], vector: Tensor | None = None) -> Complex:
        """At each node, the sum over classes of `a^2 * vector * tabled function`."""
        moments = class_moments(self.rule, self.r, self.sigma, vector, self.axis)
        table = moment_table(self.rule, table)
        return contract(moments, table.real), contract(moments, table.imag)

    def _expect(self, weights: Complex, table: NDArray[Any]) -> Tensor:
        """For each class, the real part of the weighted sum over nodes."""
        coefficients = contract(weights[0], table.T.real) - contract(weights[1], table.T.imag)
        return evaluate(self.rule, ops.expand_dims(coefficients, self.axis), self.r, self.sigma)


def _cos_sin(angle: Tensor, dtype: str) -> Complex:
    if dtype == "float64":
        return ops.cos(angle), ops.sin(angle)
    # XLA calls the C library for each entry on a CPU; a polynomial is vectorised.
    # It is in turns, because TFLite's converter mishandles the tiny coefficients in radians.
    turns = angle * (0.5 / math.pi)
    turns = turns - ops.round(turns)
    square = turns * turns
    terms = [(2 * math.pi) ** n / math.factorial(n) for n in range(20)]
    cos, sin = terms[18:]
    for n in range(16, -1, -2):
        cos, sin = terms[n] - square * cos, terms[n + 1] - square * sin
    return cos, sin * turns
