"""The passes over the classes for PyTorch, which pays for each operation and each temporary.

The basis functions are products of a few low ones and four high ones, so all their sums are
one small matrix product for each row. A polynomial is summed in place.
"""

import math
from collections.abc import Callable
from typing import Any

import torch

from keras_cc._backend import Tensor, has_values
from keras_cc._kernel.fits import Rule


def class_sum(term: Callable[..., Tensor], *arrays: Tensor, axis: int) -> Tensor:
    return term(*arrays).sum(axis, True)


def guarded_sum(
    term: Callable[..., Tensor], guard: Callable[..., Tensor], *arrays: Tensor, axis: int
) -> Tensor:
    """Choices are slow, so the guard is used only if the plain sum is not finite."""
    values = term(*arrays)
    total = values.sum(axis, True)
    if has_values(total) and total.isfinite().all():
        return total
    return guard(values, *arrays).sum(axis, True)


def non_negative_sum(values: Tensor, axis: int) -> Tensor:
    if values.numel() == 0:
        return values.sum(axis, True)
    return torch.where(values.amin(axis, True) < 0, math.nan, values.sum(axis, True))


def reciprocal_sums(
    logits: Tensor, top: Tensor, point: Tensor, alpha: Tensor | None, axis: int
) -> tuple[Tensor, Tensor]:
    r = (top - logits).add_(point).reciprocal_()
    weighted = r if alpha is None else alpha * r
    return weighted.sum(axis, True) - 1, weighted.mul_(r).sum(axis, True)


class Basis:
    """Both passes use the polynomials, which are built once."""

    def __init__(
        self, rule: Rule, sigma: Tensor, shift: Tensor, gap: Tensor, axis: int, brief: bool
    ) -> None:
        self.exponent, self.slope = rule.tables.polynomial_exponent, rule.tables.slope
        self._wide = (
            (lambda x: x.transpose(0, 1)) if axis == -2 else (lambda x: x)
        )  # To or from [rows, K].
        inverse = self._wide((gap + shift).mul_(sigma)).contiguous()
        self._mass, self._in_place = inverse.pow(-2), has_values(gap) and not gap.requires_grad
        low = self._stack(2 ** (rule.levels - 2))
        one = gap.new_ones(())
        low.add(torch.abs, one.expand_as(inverse))
        t = low.add(torch.add, -one, (inverse + rule.bend).reciprocal_(), alpha=2 + 2 * rule.bend)
        for level in range(1, rule.levels - 2):
            t = low.add(torch.addcmul, -one, t, t, value=2)
            for earlier in low.parts[1 : 2**level]:
                low.add(torch.mul, earlier, t)
        self._low, self._factors = low.whole(), low.parts
        t = torch.addcmul(-one, t, t, value=2)
        self._high = t, torch.addcmul(-one, t, t, value=2)

    def sums(self, vector: Tensor | None) -> Tensor:
        high = self._stack(4)
        mass = high.add(torch.mul, self._mass, 1 if vector is None else self._wide(vector))
        first = high.add(torch.mul, mass, self._high[0])
        for part in mass, first:
            high.add(torch.mul, part, self._high[1])
        return torch.bmm(high.whole(), self._low.transpose(1, 2)).flatten(1).transpose(0, 1)[1:]

    def evaluate(self, coefficients: Tensor, after: Tensor) -> Tensor:
        columns, size = coefficients[..., None].unbind(), len(self._factors)

        def part(start: int) -> Tensor:
            total = (self._factors[1] * columns[start + 1]).add_(columns[start])
            for factor, column in zip(self._factors[2:], columns[start + 2 :], strict=False):
                total.addcmul_(factor, column)
            return total

        even, odd = (part(n * size).addcmul_(part((n + 1) * size), self._high[0]) for n in (0, 2))
        return self._wide(even.addcmul_(odd, self._high[1]))

    def _stack(self, count: int) -> "_Stack":
        return _Stack(self._mass.new_empty(count, *self._mass.shape) if self._in_place else None)


class _Stack:
    """`[rows, K]` results that become one `[rows, n, K]` tensor; with a buffer, without a copy."""

    def __init__(self, buffer: Tensor | None) -> None:
        self.buffer, self.parts = buffer, list[Tensor]()

    def add(self, function: Callable[..., Tensor], *args: Any, **kwargs: Any) -> Tensor:
        if self.buffer is not None:
            kwargs["out"] = self.buffer[len(self.parts)]
        self.parts.append(function(*args, **kwargs))
        return self.parts[-1]

    def whole(self) -> Tensor:
        return torch.stack(self.parts, 1) if self.buffer is None else self.buffer.transpose(0, 1)
