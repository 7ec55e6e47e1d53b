"""The two passes over the classes: summing fractions, and evaluating a polynomial.

These dominate the running time, and their form is chosen for what XLA fuses on a
CPU. Check changes with benchmarks/loss.py.
"""

from typing import Any

import keras
from keras import ops
from numpy.typing import NDArray

from keras_cc._backend.common import Tensor
from keras_cc.ops._rule import Rule
from keras_cc.ops._sums import add, sliced_sum

# The fractions multiply the output, so this pass takes more slices than a plain sum.
_SLICES = 16


def column(values: NDArray[Any], like: Tensor) -> Tensor:
    """Constants in the dtype of `like`, with a new last axis."""
    dtype = keras.backend.standardize_dtype(like.dtype)
    return ops.convert_to_tensor(values[..., None].astype(dtype), dtype)


def contract(values: Tensor, table: NDArray[Any]) -> Tensor:
    """`table.T @ values` for `[n, rows]` values.

    Accelerators round a float32 matrix product, so that one is written as a sum.
    """
    if keras.backend.standardize_dtype(values.dtype) == "float64":
        return ops.matmul(ops.convert_to_tensor(table.T.copy(), "float64"), values)
    return ops.sum(values[:, None] * column(table, values), 0)


def evaluate(rule: Rule, coefficients: Tensor, inverse: Tensor) -> Tensor:
    """The polynomial with these coefficients in the rule's basis, at `a = 1 / inverse`."""
    terms = ops.unstack(coefficients, 2**rule.levels)
    t = (2 + 2 * rule.bend) / (inverse + rule.bend) - 1
    while len(terms) > 2:
        terms = [even + odd * t for even, odd in zip(terms[::2], terms[1::2], strict=True)]
        t = 2 * t * t - 1
    return terms[0] + terms[1] * t


def add_fractions(terms: list[tuple[Tensor, Tensor]]) -> Tensor:
    """The sum of numerators over denominators. Division is slow, so two terms share one."""
    pairs = zip(terms[::2], terms[1::2], strict=False)
    joined = [(n * e + m * d, d * e) for (n, d), (m, e) in pairs]
    return add(n / d for n, d in joined + terms[2 * len(joined) :])


def fraction_sums(rule: Rule, inverse: Tensor, vector: Tensor | None, axis: int) -> Tensor:
    """For each fraction but the constant, the sum of `a^2 * vector * fraction`: `[m, rows]`."""
    # With x = (a / (1 + line a))^2, a term is x / (1 + height^2 x).
    # The fractions lie on the axis after the classes, so that a slice may be of any length.
    x = ops.expand_dims(ops.square(1 / (inverse + rule.line)), axis)
    squares = column(rule.heights**2, x)
    squares = squares if axis == -2 else squares[:, 0]

    def total(xs: list[Tensor], masses: list[Tensor] | None = None) -> Tensor:
        return add_fractions([(m, 1 + squares * x) for x, m in zip(xs, masses or xs, strict=True)])

    arrays = [x] if vector is None else [x, x * ops.expand_dims(vector, axis)]
    sums = sliced_sum(total, *arrays, axis=axis - 1, count=_SLICES)
    return sums[0] if axis == -2 else ops.transpose(sums[:, 0])
