"""The integrand at any K, along one standardised contour, and averages weighted by it."""

from typing import Any

import numpy as np
from keras import ops
from numpy.typing import NDArray

from keras_cc._backend import Tensor
from keras_cc._kernel.fused import contract, evaluate, fraction_sums
from keras_cc._kernel.integral import Integral
from keras_cc._kernel.layout import column
from keras_cc._kernel.rules import rule_for
from keras_cc._kernel.saddle import find_saddle
from keras_cc._kernel.workarounds import computed_after, vectorised_cos


class Quadrature(Integral):
    """The integral by a fitted rule. It has no gradient at order 1."""

    order = 1

    def __init__(self, logits: Tensor) -> None:
        super().__init__(logits)
        self.rule = rule_for(self.dtype, self.order)
        self.shift, excess, self.sigma = find_saddle(self.logits, self.top, self.axis)
        self.r = 1 / (self.shift + self.gap)
        self.a = self.r / self.sigma
        mass = ops.ones_like(excess)
        if self.order > 1:  # The search has no gradient, so its sums get theirs here.
            excess, mass = (
                value + self.total(terms - ops.stop_gradient(terms))
                for value, terms in ((excess, self.r), (mass, self.a * self.a))
            )

        nodes, weights = self.rule.contour
        sums = [self.as_row(mass), self._fraction_sums(None), self.as_row(excess / self.sigma)]
        sums = ops.concatenate(sums)
        # One tensor, which XLA fills in one loop, holds the integrand's real parts and then
        # its imaginary ones, which are the real parts of the integrand over i.
        table = np.tile(np.vstack([self.rule.tables.exponent, -nodes]), 2)
        logs = np.log(np.append(weights, weights / 1j))
        size = ops.exp(contract(sums, table.real) + column(logs.real, logits))
        self._terms = size * vectorised_cos(contract(sums, table.imag) + column(logs.imag, logits))
        self._sum = ops.sum(self._terms[: len(nodes)], 0)
        self.integral = ops.expand_dims(self._sum, self.axis) / self.sigma

    def mean_factor(self) -> Tensor:
        return self.average(self.rule.tables.pole)

    def average(self, table: NDArray[Any], terms: Tensor | None = None) -> Tensor:
        """For each class, the average over nodes of the function of `a` that `table` fits.

        `terms` replaces the integrand with other real and then imaginary parts.
        """
        terms = self._terms if terms is None else terms
        coefficients = contract(terms, parts(table.conj()).T) / self._sum
        inverse = computed_after(self.sigma, self.integral) * (self.shift + self.gap)
        return evaluate(self.rule, ops.expand_dims(coefficients, self.axis), inverse)

    def _fraction_sums(self, vector: Tensor | None) -> Tensor:
        return fraction_sums(self.rule, self.sigma * (self.shift + self.gap), vector, self.axis)


def parts(values: NDArray[Any]) -> NDArray[Any]:
    """The real parts and then the imaginary ones, along the last axis."""
    return np.concatenate([values.real, values.imag], -1)
