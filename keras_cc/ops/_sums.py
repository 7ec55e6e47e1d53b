"""Sums over classes, in the form that XLA turns into one vectorised loop on a CPU.

A plain `ops.sum` of an expression stores every intermediate value for every class.
Here the classes are cut into a few equal slices, the expression is written out for
each slice, and only the total of the slices is stored and reduced. The arithmetic
is the same. Check any change with benchmarks/loss.py.
"""

import functools
import math
import operator
from collections.abc import Callable, Iterable

from keras import ops

from keras_cc._backend.common import Tensor

# More slices store less, but take longer to compile.
_SLICES = 4
# A shorter slice along the last axis would leave vector lanes empty.
_SHORTEST = 24


def add(terms: Iterable[Tensor]) -> Tensor:
    return functools.reduce(operator.add, terms)


def class_sum(term: Callable[..., Tensor], *arrays: Tensor, axis: int) -> Tensor:
    """The sum of `term(*arrays)` along `axis`, which keeps size 1."""
    count = _SLICES if axis == -1 else 1  # Only a few classes ever lie along another axis.
    return sliced_sum(lambda *slices: add(map(term, *slices)), *arrays, axis=axis, count=count)


def sliced_sum(total: Callable[..., Tensor], *arrays: Tensor, axis: int, count: int) -> Tensor:
    """As `class_sum`, but `total` gets a list of slices of each array and adds their terms."""
    size = arrays[0].shape[axis]
    count = _slice_count(size, count, _SHORTEST if axis == -1 else 1)
    if count == 1:
        return _reduce(total(*([array] for array in arrays)), axis)
    if size % count == 0:
        return _reduce(total(*(ops.split(array, count, axis) for array in arrays)), axis)
    end, after = size - size % count, [slice(None)] * (-1 - axis)
    slices = (ops.split(array[..., :end, *after], count, axis) for array in arrays)
    rest = ([array[..., end:, *after]] for array in arrays)
    return _reduce(total(*slices), axis) + _reduce(total(*rest), axis)


def _slice_count(size: int | None, wanted: int, shortest: int) -> int:
    """About `wanted`, and a divisor of `size` if one is near."""
    most = (size or 0) // shortest
    if not size or most < 2:
        return 1
    if most <= wanted * 5 // 4:
        wanted = most
    near = range(-(-wanted * 3 // 4), min(wanted * 5 // 4, most) + 1)
    return min(near, key=lambda count: (size % count > 0, abs(count - wanted)))


def _reduce(values: Tensor, axis: int) -> Tensor:
    return values if values.shape[axis] == 1 else ops.sum(end_loop(values), axis, keepdims=True)


def end_loop(values: Tensor) -> Tensor:
    """The same values, computed in a loop that ends before any sum of them.

    XLA would otherwise hand their whole expression to the library that reduces, which
    runs one operation at a time.
    """
    return ops.where(values == math.inf, math.inf, values)
