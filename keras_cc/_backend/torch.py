"""The PyTorch backend. Kernels run eagerly: compiling them takes minutes."""

from collections.abc import Callable
from typing import Any

import torch

from keras_cc._backend.common import GradientRule, Kernel, Tensor


@torch.compiler.disable
def run(kernel: Kernel, *arrays: Tensor, portable: bool = False) -> tuple[Tensor, ...]:
    batch = arrays[0].shape[:-1]
    rows = batch.numel()
    flat = [array.detach().reshape(rows, *array.shape[len(batch) :]) for array in arrays]
    if rows == 0:  # Keras refuses the maximum of an empty tensor.
        flat = [array.new_zeros(1, *array.shape[1:]) for array in flat]
    return tuple(
        output.detach()[:rows].reshape(batch + output.shape[1:]) for output in kernel(*flat)
    )


class _Identity(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, rule: GradientRule, *arrays: Tensor) -> Tensor:
        ctx.rule = rule
        ctx.save_for_backward(*arrays)
        return value.clone()

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> Any:
        return None, None, *ctx.rule(upstream, *ctx.saved_tensors)


@torch.compiler.disable
def with_gradient(value: Tensor, rule: GradientRule, *arrays: Tensor) -> Tensor:
    return _Identity.apply(value, rule, *arrays)


def pullback(function: Callable[..., Tensor], upstream: Tensor, *arrays: Tensor) -> list[Tensor]:
    with torch.enable_grad():
        # Fresh tensors keep the derivatives partial when one array depends on another.
        inputs = [array.clone().requires_grad_() for array in arrays]
        return list(
            torch.autograd.grad(
                function(*inputs), inputs, upstream, create_graph=True, materialize_grads=True
            )
        )


@torch.compiler.disable
def require(condition: Tensor, message: str) -> None:
    if condition.device.type != "meta" and not condition.all():
        raise ValueError(message)


def length(array: Tensor, axis: int) -> Tensor:
    return array.shape[axis]


def num_replicas() -> int:
    return 1


def softmax_input(tensor: Tensor) -> Tensor | None:
    return getattr(tensor, "_keras_logits", None)
