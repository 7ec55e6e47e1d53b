"""Compiled kernels that can be differentiated any number of times."""

import functools

from keras_cc import _backend
from keras_cc._backend import GradientRule, Kernel, Tensor


def differentiable(kernel: Kernel, *arrays: Tensor) -> Tensor:
    """Runs a kernel that has one output, keeping its gradients.

    Each gradient is a compiled kernel too, which recomputes what it needs.
    """
    return _backend.with_gradient(_backend.run(kernel, *arrays)[0], rule_of(kernel), *arrays)


def rule_of(kernel: Kernel) -> GradientRule:
    """The gradients of a kernel that has one output."""

    def rule(upstream: Tensor, *inputs: Tensor) -> list[Tensor]:
        return [
            lambda index=index: differentiable(_gradient_kernel(kernel, index), *inputs, upstream)
            for index in range(len(inputs))
        ]

    return rule


@functools.lru_cache(maxsize=256)
def _gradient_kernel(kernel: Kernel, index: int) -> Kernel:
    def gradient(*arrays: Tensor) -> tuple[Tensor]:
        *inputs, upstream = arrays
        return (_backend.pullback(lambda *xs: kernel(*xs)[0], upstream, *inputs)[index],)

    return gradient
