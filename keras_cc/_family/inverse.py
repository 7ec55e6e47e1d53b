"""The inverse of the mean, and the linear solve that its gradient needs."""

import math

from keras import ops

from keras_cc import _backend
from keras_cc._backend import Tensor
from keras_cc._checks import dtype_of
from keras_cc._family.moments import covariance_product
from keras_cc._kernel import Quadrature, SecondMoments

# Both iterations below shrink their error by a factor of about 3 or more.
_STEPS = {"float32": 18, "float64": 36}


def logits_from_mean(shares: Tensor) -> Tensor:
    logits = _backend.run(_inverse_kernel, shares)[0]
    return _backend.with_gradient(logits, _inverse_rule, shares, logits)


def _inverse_kernel(shares: Tensor) -> tuple[Tensor]:
    # The mean is r * factor with r = 1 / (s - logit). At the saddle, the factor barely moves.
    def step(_: Tensor, logits: Tensor) -> Tensor:
        rows = Quadrature(logits)
        return ops.where(shares == 0, -math.inf, -rows.outer(rows.mean_factor()) / shares)

    logits = ops.fori_loop(0, _STEPS[str(dtype_of(shares))], step, -1 / ops.abs(shares))
    return (logits - ops.max(logits, -1, keepdims=True),)


def _inverse_rule(upstream: Tensor, shares: Tensor, logits: Tensor) -> list[Tensor]:
    upstream = ops.where(shares == 0, 0.0, upstream)
    top = ops.cast(logits == 0, logits.dtype)
    upstream -= top * (ops.sum(upstream, -1, keepdims=True) / ops.sum(top, -1, keepdims=True))
    logits = _backend.with_gradient(logits, _inverse_rule, shares, logits)
    return [_solve(logits, upstream), None]


def _solve(logits: Tensor, vector: Tensor) -> Tensor:
    """An `x` with `covariance @ x = vector`, for a vector that sums to 0."""
    solution = _backend.run(_solve_kernel, logits, vector)[0]
    return _backend.with_gradient(solution, _solve_rule, logits, vector)


def _solve_rule(upstream: Tensor, logits: Tensor, vector: Tensor) -> list[Tensor]:
    # A solution is fixed only up to a constant, which the callers' upstream ignores.
    adjoint, solution = _solve(logits, upstream), _solve(logits, vector)
    change = _backend.pullback(covariance_product, adjoint, logits, solution)[0]
    return [-change, adjoint]


def _solve_kernel(logits: Tensor, vector: Tensor) -> tuple[Tensor]:
    # Up to constants, the covariance is close to diag(mean^2).
    rows = SecondMoments(logits)
    vector, scale = rows.inner(vector), rows.mean() ** 2
    rows.covariance_product(vector)  # Caches its terms outside the loop.

    def step(_: Tensor, x: Tensor) -> Tensor:
        return x + ops.where(scale == 0, 0.0, (vector - rows.covariance_product(x)) / scale)

    steps = _STEPS[rows.dtype]
    return (rows.outer(ops.fori_loop(0, steps, step, ops.zeros_like(vector))),)
