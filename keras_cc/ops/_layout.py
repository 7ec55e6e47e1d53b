"""Which axis holds the classes inside a kernel."""

from keras import ops

from keras_cc._backend.common import Tensor

# Up to this many classes, rows go on the last axis, where they fill vector lanes.
_NARROW = 32


class Layout:
    """A per-class tensor has classes on `axis`, and a per-row tensor has size 1 there."""

    def __init__(self, size: int | None) -> None:
        self.axis = -2 if size is not None and size <= _NARROW else -1

    def inner(self, values: Tensor) -> Tensor:
        """Converts `[rows, K]` values to this layout."""
        # Reversing the classes stops XLA from undoing the transposition.
        return ops.flip(ops.transpose(values), 0) if self.axis == -2 else values

    def outer(self, values: Tensor) -> Tensor:
        """Converts values in this layout back to `[rows, K]`."""
        return ops.transpose(ops.flip(values, 0)) if self.axis == -2 else values

    def total(self, values: Tensor) -> Tensor:
        """The sum over classes."""
        return ops.sum(values, self.axis, keepdims=True)

    def largest(self, values: Tensor) -> Tensor:
        """The maximum over classes."""
        return ops.max(values, self.axis, keepdims=True)
