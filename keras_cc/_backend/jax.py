"""The JAX backend."""

import bisect
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from keras_cc._backend.common import GradientRule, Kernel, Tensor, row_buckets

_compiled = functools.lru_cache(maxsize=256)(jax.jit)


def run(kernel: Kernel, *arrays: Tensor, portable: bool = False) -> tuple[Tensor, ...]:
    batch = arrays[0].shape[:-1]
    rows = math.prod(batch)
    flat = [jax.lax.stop_gradient(x).reshape(rows, *x.shape[len(batch) :]) for x in arrays]
    # A caller that is being traced compiles for each of its own shapes anyway.
    if not any(isinstance(array, jax.core.Tracer) for array in flat):
        buckets = row_buckets(arrays[0].shape[-1])
        padding = buckets[bisect.bisect_left(buckets, rows)] - rows
        flat = [jnp.pad(x, [(0, padding)] + [(0, 0)] * (x.ndim - 1)) for x in flat]
        outputs = [output[:rows] for output in _compiled(kernel)(*flat)]
    else:
        outputs = _compiled(kernel)(*flat)
    return tuple(output.reshape(batch + output.shape[1:]) for output in outputs)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _identity(value: Tensor, rule: GradientRule, *arrays: Tensor) -> Tensor:
    return value


@_identity.defjvp
def _tangent(rule: GradientRule, primals: Any, tangents: Any) -> tuple[Tensor, Tensor]:
    # The rule is linear in its upstream gradient, so its pullback is the forward
    # derivative. Unlike a custom VJP, this serves jax.hessian and jax.jvp too.
    value, *arrays = primals

    def total(upstream: Tensor) -> Tensor:
        pairs = zip(rule(upstream, *arrays), tangents[1:], strict=True)
        return sum(jnp.sum(g * tangent) for g, tangent in pairs if g is not None)

    return _identity(value, rule, *arrays), jax.grad(total)(jnp.zeros_like(value))


def with_gradient(value: Tensor, rule: GradientRule, *arrays: Tensor) -> Tensor:
    return _identity(value, rule, *arrays)


def pullback(function: Callable[..., Tensor], upstream: Tensor, *arrays: Tensor) -> list[Tensor]:
    return list(jax.vjp(function, *arrays)[1](upstream))


def require(condition: Tensor, message: str) -> None:
    if not isinstance(condition, jax.core.Tracer) and not condition.all():
        raise ValueError(message)


def length(array: Tensor, axis: int) -> Tensor:
    return array.shape[axis]


def num_replicas() -> int:
    return 1


def softmax_input(tensor: Tensor) -> Tensor | None:
    return getattr(tensor, "_keras_logits", None)
