"""The normalizer and its derivatives at any K, along one standardised contour."""

import functools
import math
from typing import Any

import keras
import numpy as np
from keras import ops
from numpy.typing import NDArray

from keras_cc._backend.common import Tensor
from keras_cc.ops._direct import MAX_CLASSES, Direct
from keras_cc.ops._polynomials import column, contract, evaluate, fraction_sums
from keras_cc.ops._rows import Complex, Rows
from keras_cc.ops._rule import rule_for
from keras_cc.ops._saddle import find_saddle

# A class with more than this share of sum(a^2) is pinned down by the others.
_DOMINANT = 0.6


def first_order(logits: Tensor) -> Rows:
    """The cheapest way to log Z and the mean of `[rows, K]` logits."""
    few = (logits.shape[-1] or math.inf) <= MAX_CLASSES
    if few and keras.backend.standardize_dtype(logits.dtype) == "float32":
        return Direct(logits)
    return Quadrature(logits, order=1)


class Quadrature(Rows):
    """The integrals with moments up to `order`. Only order 2 can be differentiated."""

    def __init__(self, logits: Tensor, order: int) -> None:
        super().__init__(logits)
        self.rule = rule_for(self.dtype, order)
        self.shift, excess, self.sigma = find_saddle(self.logits, self.top, self.axis)
        self.r = 1 / (self.shift + self.gap)
        self.a = self.r / self.sigma
        mass = ops.ones_like(excess)
        if order > 1:  # The search has no gradient, so its sums get theirs here.
            excess, mass = (
                value + self.total(terms - ops.stop_gradient(terms))
                for value, terms in ((excess, self.r), (mass, self.a * self.a))
            )

        nodes, weights = self.rule.contour
        sums = [self._as_row(mass), self._fraction_sums(None), self._as_row(excess / self.sigma)]
        sums = ops.concatenate(sums)
        # One tensor, which XLA fills in one loop, holds the integrand's real parts and then
        # its imaginary ones, which are the real parts of the integrand over i.
        table = np.tile(np.vstack([self.rule.tables.exponent, -nodes]), 2)
        logs = np.log(np.append(weights, weights / 1j))
        size = ops.exp(contract(sums, table.real) + column(logs.real, logits))
        self._terms = size * _cos(
            contract(sums, table.imag) + column(logs.imag, logits), self.dtype
        )
        self._sum = ops.sum(self._terms[: len(nodes)], 0)
        self.integral = ops.expand_dims(self._sum, self.axis) / self.sigma

    def mean_factor(self) -> Tensor:
        table = _parts(self.rule.tables.pole.conj()).T
        return self._evaluate(contract(self._terms, table) / self._sum)

    def covariance_product(self, vector: Tensor) -> Tensor:
        """The covariance times `vector`, in time linear in K."""
        mass = self.a * self.a
        vector = ops.where(self.r == 0, 0.0, vector)
        # Constants are in the null space. Removing one that zeroes the dominant
        # class leaves only terms that do not cancel.
        pivot = ops.where(self.total(self.dominant) > 0, self.dominant, mass)
        vector = vector - self.total(pivot * vector)
        real, imag = self._centred(self._summed_slope(vector))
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
            ops.transpose(self.outer(values))[:, None]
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
        diagonal = self.outer(self.r * self.r * self._double_pole * (1 - self.dominant))
        matrix += ops.where(index[:, None] == index, diagonal[:, None, :], 0.0)
        dominant = self.outer(self.dominant)
        matrix -= dominant[:, :, None] * ops.sum(matrix, 1, keepdims=True)
        matrix -= dominant[:, None, :] * ops.sum(matrix, 2, keepdims=True)
        return (matrix + ops.swapaxes(matrix, 1, 2)) / 2

    @functools.cached_property
    def weights(self) -> Complex:
        """The integrand at each node, over the integral."""
        real, imag = ops.split(self._terms / self._sum, 2)
        return real, imag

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

    def _as_row(self, values: Tensor) -> Tensor:
        return values if self.axis == -2 else ops.transpose(values)

    def _fraction_sums(self, vector: Tensor | None) -> Tensor:
        return fraction_sums(self.rule, self.sigma * (self.shift + self.gap), vector, self.axis)

    def _summed_slope(self, vector: Tensor) -> Complex:
        """At each node, the sum over classes of `a^2 * vector * w / (1 + a w)`."""
        constant = self._as_row(self.total(self.a * self.a * vector))
        sums = ops.concatenate([constant, self._fraction_sums(vector)])
        real, imag = ops.split(contract(sums, _parts(self.rule.tables.summed_slope)), 2)
        return real, imag

    def _expect(self, weights: Complex, table: NDArray[Any]) -> Tensor:
        """For each class, the real part of the weighted sum over nodes."""
        return self._evaluate(contract(ops.concatenate(list(weights)), _parts(table.conj()).T))

    def _evaluate(self, coefficients: Tensor) -> Tensor:
        # The zero makes this pass wait for the first, and so reuse its memory.
        sigma = self.sigma + 0 * ops.stop_gradient(self.integral)
        inverse = sigma * (self.shift + self.gap)
        return evaluate(self.rule, ops.expand_dims(coefficients, self.axis), inverse)


def _parts(values: NDArray[Any]) -> NDArray[Any]:
    """The real parts and then the imaginary ones, along the last axis."""
    return np.concatenate([values.real, values.imag], -1)


def _cos(angle: Tensor, dtype: str) -> Tensor:
    if dtype == "float64":
        return ops.cos(angle)
    # XLA calls the C library for each entry on a CPU; a polynomial is vectorised.
    # It is in turns, because TFLite's converter mishandles the tiny coefficients in radians.
    turns = angle * (0.5 / math.pi)
    square = ops.square(turns - ops.round(turns))
    cos, *lower = ((2 * math.pi) ** n / math.factorial(n) for n in range(18, -1, -2))
    for coefficient in lower:
        cos = coefficient - square * cos
    return cos
