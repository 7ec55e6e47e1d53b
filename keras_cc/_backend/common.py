"""Types and the padding policy that the backends share."""

import types
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

Tensor: TypeAlias = Any
Kernel: TypeAlias = Callable[..., tuple[Tensor, ...]]
GradientRule: TypeAlias = Callable[..., Sequence[Tensor | None]]


def block_rows(rows: int | None, width: int | None) -> int | None:
    """The rows to take at a time, or None if the array is not likely to need that."""
    if not width or (width < 512 if rows is None else rows * width <= 2**22):
        return None
    return max(2**20 // width, 1)


def evaluated(gradient: Any) -> Tensor | None:
    """A rule's gradient, which the rule may have put off."""
    return gradient() if isinstance(gradient, types.FunctionType) else gradient


def recorded_logits(tensor: Tensor) -> Tensor | None:
    """Keras leaves this note for its own losses; there is no public way to read it."""
    return getattr(tensor, "_keras_logits", None)


def row_buckets(width: int | None) -> list[int]:
    """The row counts that a kernel is compiled for, in increasing order.

    XLA compiles once for each shape, so rows are padded to the next of these. Small arrays,
    where padding is cheaper than a call, share one size, which holds Keras's default batch if
    that is cheap. Above that, sizes double, and from 2**17 entries they grow by a quarter at most.
    """
    width = width or 1024
    sizes: set[int] = set()
    for exponent in range(31):
        size = 2**exponent
        if size * width >= 2**17:
            sizes.update(size * quarters // 4 for quarters in range(4, 8))
        elif size * width >= 2**9 and (size >= 32 or size * width >= 2**13):
            sizes.add(size)
    return sorted(sizes)
