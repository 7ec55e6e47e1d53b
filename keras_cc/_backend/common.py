"""Types and the padding policy that the backends share."""

import bisect
import contextvars
import functools
import inspect
import types
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

from keras import ops

Tensor: TypeAlias = Any
Kernel: TypeAlias = Callable[..., tuple[Tensor, ...]]
GradientRule: TypeAlias = Callable[..., Sequence[Tensor | None]]


class Plan(NamedTuple):
    """How a compiling backend should run a kernel. No choice here changes a result."""

    portable: bool = False  # A graph gets plain operations, for runtimes without XLA.
    block: int = 0  # It has many temporaries, so large inputs go this many entries at a time.
    plain_up_to: int = 0  # TensorFlow is slow to compile it, so this many entries do without.
    degree: int = 1  # A row of K classes counts as K to this power entries.

    def needs_blocks(self, rows: int | None, width: int | None) -> bool:
        """Whether an input of this shape is likely to be large."""
        if rows is None or width is None:
            return self.block > 0 and (self.degree > 1 or (width or 0) >= 512)
        return rows * width**self.degree > 4 * self.block > 0


USUAL = Plan()
PORTABLE = contextvars.ContextVar("portable", default=False)  # While such a kernel is traced.


@functools.lru_cache(maxsize=256)
def bound(function: Kernel, *options: Any) -> Kernel:
    """`function` with its first arguments. Equal ones give the same kernel, which compiles once."""
    return lambda *arrays: function(*options, *arrays)


def call_portably(kernel: Kernel, *arrays: Tensor) -> tuple[Tensor, ...]:
    token = PORTABLE.set(True)
    try:
        return kernel(*arrays)
    finally:
        PORTABLE.reset(token)


def evaluated(gradient: Any) -> Tensor | None:
    """A rule's gradient, which the rule may have put off."""
    return gradient() if isinstance(gradient, types.FunctionType) else gradient


def settle(measure: Kernel, move: Callable[..., Tensor], start: Tensor, limit: int) -> Any:
    """For a compiled loop, which measures and moves in each step, so that each is traced once."""

    def step(point: Tensor, *_: Tensor) -> tuple[Tensor, ...]:
        unsettled, *sums = measure(point)
        return ops.where(unsettled, move(point, *sums), point), unsettled, *sums

    state = start, ops.ones_like(start, "bool"), start, start
    return ops.while_loop(lambda _, unsettled, *__: ops.any(unsettled), step, state, limit)


def recorded_logits(tensor: Tensor) -> Tensor | None:
    """Keras leaves this note for its own losses; there is no public way to read it."""
    return getattr(tensor, "_keras_logits", None)


def callers() -> Iterator[types.FrameType]:
    """The frames on the stack, from the innermost."""
    frame = inspect.currentframe()
    frame = frame and frame.f_back
    while frame:
        yield frame
        frame = frame.f_back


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


def bucket_of(rows: int, width: int | None) -> int:
    """The smallest of `row_buckets` that holds `rows`."""
    buckets = row_buckets(width)
    return buckets[bisect.bisect_left(buckets, rows)]
