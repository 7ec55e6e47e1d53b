"""The passes over the classes, in the form that suits the backend.

`class_sum(term, *arrays, axis)`
    The sum of `term(*arrays)` along `axis`, which keeps size 1.
`guarded_sum(term, guard, *arrays, axis)`
    The same for `guard(term(*arrays), *arrays)`, which changes only terms that are not finite.
`non_negative(values, tolerance, axis)`
    The values with none below 0, and their sum: NaN if one was below `-tolerance` times that.
`Gaps(logits, top, axis)`
    The `values` are `top - logits`, and `reciprocals(point)` is `r = 1 / (point + gap)`. With no
    gradient, `reciprocal_sums(point, alpha)` gives `sum(alpha r) - 1` and `sum(alpha r^2)`, and
    `nearness(reach, alpha)` gives `sum(alpha max(reach - gap, 0))`.
`Basis(rule, sigma, shift, gap, r, axis, brief)`
    Functions of `a = r / sigma`, where `r = 1 / (shift + gap)`, and the `tables` in them.
    `sums(vector)` gives, for each but the constant, the sum of `a^2 * vector` times it, as
    `[m, rows]`. `evaluate(coefficients, divisor)` gives a polynomial for each class, over its
    row's divisor.
"""

from typing import Any

from numpy.typing import NDArray

from keras_cc._backend import IS_EAGER, Tensor, constant, matmul

if IS_EAGER:
    from keras_cc._kernel.passes import eager as _form
else:
    from keras_cc._kernel.passes import fused as _form  # type: ignore[no-redef]

Basis = _form.Basis
Gaps = _form.Gaps
class_sum = _form.class_sum
guarded_sum = _form.guarded_sum
non_negative = _form.non_negative


def contract(values: Tensor, table: NDArray[Any]) -> Tensor:
    """`table.T @ values` for `[n, rows]` values."""
    return matmul(constant(table.T, values), values)
