"""Compiler workarounds. Each says what it prevents, and changes no value beyond rounding.

An eager backend skips those that cost time. Check any change with benchmarks/loss.py.
"""

import math

import numpy as np

from keras_cc._backend import IS_EAGER, Tensor, ops
from keras_cc._checks import dtype_of


def end_loop(values: Tensor) -> Tensor:
    """Prevents XLA from handing a summed expression to the library that reduces.

    That library runs one operation at a time, where XLA's own loop fuses them.
    """
    return values if IS_EAGER else ops.where(values == math.inf, math.inf, values)


def computed_after(values: Tensor, earlier: Tensor) -> Tensor:
    """Prevents XLA from computing what depends on `values` before `earlier` is known.

    It would move that work out of a loop, or ahead of another pass, and store the result.
    """
    return values if IS_EAGER else values + 0 * ops.stop_gradient(earlier)


def stored_once(values: Tensor) -> Tensor:
    """Prevents XLA from computing `values` again for each use: it stores any quotient."""
    return (
        values if IS_EAGER else values / ops.where(values == math.inf, 2.0, ops.ones_like(values))
    )


def keep_transposed(values: Tensor) -> Tensor:
    """Prevents XLA from undoing a transposition, by reversing the first axis.

    Unlike the others, this must be applied again on the way back.
    """
    return values.contiguous() if IS_EAGER else ops.flip(values, 0)


def is_rounding(gap: Tensor, top: Tensor) -> Tensor:
    """`gap == 0`. Prevents a miss when XLA computes a logit twice, and rounds it in two ways."""
    return gap <= 4 * float(np.finfo(str(dtype_of(gap))).eps) * ops.abs(top)


def vectorised_cos(angle: Tensor) -> Tensor:
    """Prevents XLA from calling the C library for each float32 entry on a CPU.

    The series is in turns, because TFLite's converter mishandles its tiny coefficients
    in radians.
    """
    if IS_EAGER or dtype_of(angle) == "float64":
        return ops.cos(angle)
    turns = angle * (0.5 / math.pi)
    square = ops.square(turns - ops.round(turns))
    cos, *lower = ((2 * math.pi) ** n / math.factorial(n) for n in range(18, -1, -2))
    for coefficient in lower:
        cos = coefficient - square * cos
    return cos


def side_by_side(left: Tensor, right: Tensor) -> Tensor:
    """Concatenates `[rows, K]` values. Prevents XLA from storing both first, and then copying."""
    size = left.shape[-1]
    if IS_EAGER or size is None or size < 512:
        return ops.concatenate([left, right], -1)
    is_left = ops.convert_to_tensor(np.array([[True], [False]]))
    return ops.reshape(ops.where(is_left, left[:, None], right[:, None]), (-1, 2 * size))
