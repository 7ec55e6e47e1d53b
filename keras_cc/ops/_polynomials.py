"""The two passes over the classes: polynomial moments, and evaluating a polynomial.

These dominate the running time, and their form is chosen for what XLA fuses on a
CPU. They build the basis from different expressions on purpose: a shared term
would be stored for every class. Check changes with benchmarks/loss.py.
"""

import functools
import operator
from collections.abc import Iterable, Iterator
from typing import Any

import keras
import numpy as np
from keras import ops
from numpy.typing import NDArray

from keras_cc._backend.common import Tensor
from keras_cc.ops._rule import Rule

# Longer rows are summed in pieces that stay in the cache.
_BLOCK = 2**13


def column(values: NDArray[Any], like: Tensor) -> Tensor:
    """Constants in the dtype of `like`, with a new last axis."""
    dtype = keras.backend.standardize_dtype(like.dtype)
    return ops.convert_to_tensor(values[..., None].astype(dtype), dtype)


def contract(values: Tensor, table: NDArray[Any]) -> Tensor:
    """`table.T @ values` for `[n, rows]` values.

    Accelerators round a float32 matrix product, so that one is unrolled into a fused loop.
    """
    if keras.backend.standardize_dtype(values.dtype) == "float64":
        return ops.matmul(ops.convert_to_tensor(table.T.copy(), "float64"), values)
    terms = zip(ops.unstack(values, len(table)), table, strict=True)
    return functools.reduce(operator.add, (row * column(c, values) for row, c in terms))


def evaluate(rule: Rule, coefficients: Tensor, r: Tensor, sigma: Tensor) -> Tensor:
    """The polynomial with these coefficients in the rule's basis, at `a = r / sigma`."""
    terms = ops.unstack(coefficients, 2**rule.levels)
    t = ((2 + rule.bend) * r - sigma) / (sigma + rule.bend * r)
    while len(terms) > 2:
        terms = [even + odd * t for even, odd in zip(terms[::2], terms[1::2], strict=True)]
        t = 2 * t * t - 1
    return terms[0] + terms[1] * t


def moment_table(rule: Rule, table: NDArray[Any]) -> NDArray[Any]:
    """Converts coefficients from the rule's basis to that of `class_moments`."""
    change: NDArray[Any] = np.ones((1, 1))
    for _ in range(rule.levels):
        change = np.kron(change, np.array([[1, 1], [-1, 1]]) / 4)
    return change @ table


def class_moments(rule: Rule, r: Tensor, sigma: Tensor, vector: Tensor | None, axis: int) -> Tensor:
    """The sums over classes of `a^2 * vector * basis function`, as `[basis, rows]`.

    Function `m` is the product over `j` of `2 T_(2^j) + 2`, with `- 2` for the set
    bits of `m`. These span the rule's basis and take fewer operations.
    """
    bits = (np.arange(2**rule.levels) >> np.arange(rule.levels)[:, None]) & 1
    moments = (_narrow_moments if axis == -2 else _wide_moments)(
        rule, r, sigma, vector, 2 - 4 * bits
    )
    return moments / ops.squeeze(sigma * sigma, axis)


def _variable(rule: Rule, r: Tensor, sigma: Tensor) -> Tensor:
    """Twice the rule's basis variable."""
    bend = rule.bend
    return (4 + 2 * bend) / bend - (4 + 4 * bend) / bend**2 * sigma / (r + sigma / bend)


def _factors(u: Tensor, shifts: list[Tensor]) -> Iterator[Tensor]:
    yield u + shifts[0]
    for shift in shifts[1:]:
        u = u * u - 2
        yield u + shift


def _product(factors: Iterable[Tensor]) -> Tensor:
    return functools.reduce(operator.mul, factors)


def _narrow_moments(
    rule: Rule, r: Tensor, sigma: Tensor, vector: Tensor | None, shifts: NDArray[Any]
) -> Tensor:
    columns = [column(shift, r) for shift in shifts]
    mass = r * r if vector is None else r * r * vector
    classes = zip(ops.unstack(mass), ops.unstack(_variable(rule, r, sigma)), strict=True)
    return functools.reduce(operator.add, (m * _product(_factors(u, columns)) for m, u in classes))


def _wide_moments(
    rule: Rule, r: Tensor, sigma: Tensor, vector: Tensor | None, shifts: NDArray[Any]
) -> Tensor:
    size = r.shape[-1]
    blocks = -(-(size or 1) // _BLOCK)

    def split(values: Tensor) -> Tensor:
        if blocks == 1:
            return ops.expand_dims(values, 1)
        if size % blocks:
            values = ops.pad(values, [[0, 0], [0, -size % blocks]])
        return ops.reshape(values, (-1, 1, -(-size // blocks)))

    r = split(r)
    sigma = ops.reshape(ops.tile(sigma, (1, blocks)), (-1, 1, 1))
    columns = [column(shift[:4] if j < 2 else shift[::4], r) for j, shift in enumerate(shifts)]
    factors = list(_factors(_variable(rule, r, sigma), columns))
    low = (r * r if vector is None else r * r * split(vector)) * factors[0] * factors[1]
    moments = ops.sum(ops.expand_dims(low, 1) * ops.expand_dims(_product(factors[2:]), 2), -1)
    return ops.transpose(ops.sum(ops.reshape(moments, (-1, blocks, shifts.shape[1])), 1))
