"""Logits from other parameters: from the mean, and from the paper's eta."""

import math

from keras import ops

from keras_cc import _backend
from keras_cc._backend.common import Tensor
from keras_cc.ops._inputs import as_rows, as_tensor, dtype_of
from keras_cc.ops._likelihood import normalize_targets
from keras_cc.ops._moments import covariance_product
from keras_cc.ops._quadrature import Quadrature
from keras_cc.ops._symbolic import symbolic

# Both iterations below shrink their error by a factor of about 3 or more.
_STEPS = {"float32": 18, "float64": 36}


@symbolic()
def logits_from_mean(mean: Tensor) -> Tensor:
    """The logits with this mean: the maximum-likelihood fit to data with this average.

    >>> logits = keras_cc.ops.logits_from_mean([0.9, 0.1, 0.0])
    >>> [round(float(logit), 2) for logit in logits]
    [0.0, -10.0, -inf]

    Args:
        mean: `[..., K]` shares or counts. Each row is divided by its sum.

    Returns:
        `[..., K]` logits whose largest is 0. A zero share gives an absent class.
    """
    shares, padding, valid = normalize_targets(as_rows(mean, "mean"))
    _backend.require(
        valid & ~padding,
        "Each row of `mean` must be finite and non-negative, with a positive sum. "
        "Pass shares or counts, and leave padding rows out of the average.",
    )
    logits = _backend.run(_inverse_kernel, shares)[0]
    return _backend.with_gradient(logits, _inverse_rule, shares, logits)


@symbolic(lambda shape: (*shape[:-1], shape[-1] and shape[-1] + 1))
def logits_from_eta(eta: Tensor) -> Tensor:
    """Appends the zero to the K - 1 natural parameters of the paper.

    >>> [float(logit) for logit in keras_cc.ops.logits_from_eta([1.0, -2.0])]
    [1.0, -2.0, 0.0]

    Args:
        eta: `[..., K - 1]`.

    Returns:
        `[..., K]`.
    """
    eta = as_tensor(eta)
    if eta.shape == () or eta.shape[-1] == 0:
        raise ValueError(
            "`eta` must have shape [..., K - 1] with K >= 2. "
            f"Received shape {tuple(eta.shape)}. For two classes, pass [eta]."
        )
    return ops.concatenate([eta, ops.zeros_like(eta[..., :1])], -1)


def _inverse_kernel(shares: Tensor) -> tuple[Tensor]:
    # The mean is r * factor with r = 1 / (s - logit). At the saddle, the factor barely moves.
    def step(_: Tensor, logits: Tensor) -> Tensor:
        rows = Quadrature(logits, order=1)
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
    rows = Quadrature(logits, order=2)
    vector, scale = rows.inner(vector), rows.mean() ** 2
    rows.covariance_product(vector)  # Caches its terms outside the loop.

    def step(_: Tensor, x: Tensor) -> Tensor:
        return x + ops.where(scale == 0, 0.0, (vector - rows.covariance_product(x)) / scale)

    steps = _STEPS[rows.dtype]
    return (rows.outer(ops.fori_loop(0, steps, step, ops.zeros_like(vector))),)
