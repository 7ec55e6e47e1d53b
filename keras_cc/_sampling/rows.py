"""Operations within each row of `[rows, K]` values."""

from keras_cc._backend import Tensor, ops


def row_sum(values: Tensor) -> Tensor:
    return ops.sum(values, -1, keepdims=True)


def row_max(values: Tensor) -> Tensor:
    return ops.max(values, -1, keepdims=True)


def indices(count: Tensor) -> Tensor:
    return ops.arange(count, dtype="int32")


def last_of(chosen: Tensor) -> Tensor:
    """Keeps the last true entry of each row."""
    index = indices(ops.shape(chosen)[-1])
    return index == row_max(ops.where(chosen, index, -1))


def flat_places(order: Tensor) -> Tensor:
    """From places in each row to places in the flattened rows."""
    rows, width = ops.shape(order)
    return order + ops.expand_dims(width * indices(rows), 1)


def in_order(values: Tensor, order: Tensor) -> Tensor:
    return ops.take(ops.reshape(values, (-1,)), flat_places(order), 0)


def moved(values: Tensor, axis: int, step: int, filler: float) -> Tensor:
    """The values one place later (`step=1`) or earlier (-1) along one of their two axes."""
    part = slice(None, -1) if step > 0 else slice(1, None)
    widths = [(int(step > 0), int(step < 0)), (0, 0)]
    if axis == 0:
        return ops.pad(values[part], widths, constant_values=filler)
    return ops.pad(values[:, part], widths[::-1], constant_values=filler)


def sums_to_the_end(values: Tensor, axis: int) -> Tensor:
    return ops.flip(ops.cumsum(ops.flip(values, axis), axis), axis)
