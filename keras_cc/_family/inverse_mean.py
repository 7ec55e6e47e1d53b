"""The inverse of the mean, and the linear solve that its gradient needs."""

import math

from keras import ops

from keras_cc import _backend
from keras_cc._backend import Tensor
from keras_cc._checks import dtype_of
from keras_cc._family.moments import covariance_product, mean
from keras_cc._kernel import Quadrature, SecondMoments

# For the CC, each step shrinks the error by a factor of about 3 or more.
_STEPS = {"float32": 18, "float64": 36}
# A concentration below 1 spoils that, and needs Newton's method.
_NEWTON_STEPS, _STEPS_IN_NEWTON = 100, 5
_LAST_STEP = {"float32": 1e-3, "float64": 1e-7}


def logits_from_mean(shares: Tensor, *alpha: Tensor) -> Tensor:
    logits = _backend.run(_newton_kernel if alpha else _fixed_point_kernel, shares, *alpha)[0]
    return _backend.with_gradient(logits, _inverse_rule, shares, logits, *alpha)


def _fixed_point_kernel(shares: Tensor) -> tuple[Tensor]:
    # The mean is r * factor with r = 1 / (s - logit). At the saddle, the factor barely moves.
    def step(_: Tensor, logits: Tensor) -> Tensor:
        rows = Quadrature(logits)
        return ops.where(shares == 0, -math.inf, -rows.outer(rows.mean_factor()) / shares)

    logits = ops.fori_loop(0, _STEPS[str(dtype_of(shares))], step, -1 / ops.abs(shares))
    return (logits - ops.max(logits, -1, keepdims=True),)


def _newton_kernel(shares: Tensor, alpha: Tensor) -> tuple[Tensor]:
    tolerance = _LAST_STEP[str(dtype_of(shares))]

    def step(logits: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
        rows = SecondMoments(logits, alpha)
        change = _conjugate_gradients(rows, rows.inner(shares) - rows.mean(), _STEPS_IN_NEWTON)
        change = change - rows.total(rows.counts * rows.a * rows.a * change)
        # No step may change a rate 1 / r by as much as the rate itself.
        new_size = rows.flat(rows.largest(ops.abs(change * rows.r)))[:, None]
        moved = logits + rows.outer(change) / (1 + new_size)
        moves = size > tolerance
        return ops.where(moves, moved, logits), ops.where(moves, new_size, size)

    start = ops.where(shares == 0, -math.inf, -alpha / shares), ops.ones_like(shares[:, :1])
    logits, size = ops.while_loop(
        lambda _, size: ops.any(size > tolerance), step, start, _NEWTON_STEPS
    )
    return (ops.where(size <= tolerance, logits - ops.max(logits, -1, keepdims=True), math.nan),)


def _inverse_rule(upstream: Tensor, shares: Tensor, logits: Tensor, *alpha: Tensor) -> list[Tensor]:
    upstream = ops.where(shares == 0, 0.0, upstream)
    top = ops.cast(logits == 0, logits.dtype)
    upstream = upstream - top * (
        ops.sum(upstream, -1, keepdims=True) / ops.sum(top, -1, keepdims=True)
    )
    logits = _backend.with_gradient(logits, _inverse_rule, shares, logits, *alpha)
    adjoint = _solve(logits, upstream, *alpha)
    in_alpha = [lambda: _backend.pullback(mean, -adjoint, logits, *alpha)[1]]
    return [adjoint, None, *in_alpha[: len(alpha)]]


def _solve(logits: Tensor, vector: Tensor, *alpha: Tensor) -> Tensor:
    """An `x` with `covariance @ x = vector`, for a vector that sums to 0."""
    solution = _backend.run(_solve_kernel, logits, vector, *alpha)[0]
    return _backend.with_gradient(solution, _solve_rule, logits, vector, *alpha)


def _solve_rule(upstream: Tensor, logits: Tensor, vector: Tensor, *alpha: Tensor) -> list[Tensor]:
    # A solution is fixed only up to a constant, which the callers' upstream ignores.
    adjoint, solution = _solve(logits, upstream, *alpha), _solve(logits, vector, *alpha)
    in_logits, _, *in_alpha = _backend.pullback(
        covariance_product, -adjoint, logits, solution, *alpha
    )
    return [in_logits, adjoint, *in_alpha]


def _solve_kernel(logits: Tensor, vector: Tensor, *alpha: Tensor) -> tuple[Tensor]:
    rows = SecondMoments(logits, *alpha)
    return (rows.outer(_conjugate_gradients(rows, rows.inner(vector), _STEPS[rows.dtype])),)


def _per_r(rows: SecondMoments, values: Tensor) -> Tensor:
    """The solver works in units of r, whose square may underflow."""
    return ops.where(rows.r == 0, 0.0, values / rows.r)


def _conjugate_gradients(rows: SecondMoments, vector: Tensor, steps: int) -> Tensor:
    vector, null = _per_r(rows, vector), rows.counts * rows.a
    rows.relative_product(vector)  # Caches its terms outside the loop.

    def step(_: Tensor, state: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        x, last, last_image = state
        residual = vector - rows.relative_product(x)
        # This removes rounding's part, which has no solution.
        residual = residual - null * rows.total(rows.a * residual)
        direction = residual / rows.counts
        direction = direction - last * _ratio(
            rows.total(direction * last_image), rows.total(last * last_image)
        )
        direction = direction - rows.a * rows.total(null * direction)
        direction = _ratio(direction, rows.largest(ops.abs(direction)))
        image = rows.relative_product(_per_r(rows, direction))
        length = _ratio(rows.total(direction * residual), rows.total(direction * image))
        return x + _per_r(rows, length * direction), direction, image

    return ops.fori_loop(0, steps, step, (ops.zeros_like(vector),) * 3)[0]


def _ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    return ops.where(denominator <= 0, 0.0, numerator / denominator)
