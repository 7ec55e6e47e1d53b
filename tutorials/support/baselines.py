"""The Dirichlet likelihood, as the paper uses it for comparison."""

from typing import Any

from keras import ops

# The output that marks an absent class for the baselines, which cannot take -inf.
ABSENT = -1e9


def dirichlet_loss(shares: Any, log_concentration: Any) -> Any:
    """Returns the negative log likelihood with an exponential link. Its mean is the softmax.

    The Dirichlet has no density at a zero, so as in the paper every share gains 0.1%.
    """
    present = log_concentration > ABSENT / 2
    shares = ops.where(present, shares + 1e-3, 0.0)
    shares /= ops.sum(shares, -1, keepdims=True)
    alpha = ops.exp(ops.where(present, log_concentration, 0.0))
    terms = ops.lgamma(alpha) - (alpha - 1) * ops.log(ops.where(present, shares, 1.0))
    total = ops.sum(ops.where(present, alpha, 0.0), -1)
    return ops.sum(terms, -1) - ops.lgamma(total)


def dirichlet_multinomial_loss(counts: Any, alpha: Any) -> Any:
    """Returns the negative log likelihood, in a form that holds in float32."""

    def rest(a: Any) -> Any:  # lgamma(a) - (a log a - a)
        small, large = ops.minimum(a, 10.0), ops.maximum(a, 10.0)
        series = ops.log(6.283185307 / large) / 2 + (1 - 1 / (30 * large**2)) / (12 * large)
        return ops.where(a < 10, ops.lgamma(small) - small * (ops.log(small) - 1), series)

    def remainders(n: Any, a: Any) -> Any:
        whole = ops.maximum(n, 1.0)
        return rest(n + a) - rest(a) - ops.where(n > 0, rest(whole) + ops.log(whole), 0.0)

    def distance(size: Any, expected: Any) -> Any:
        ratio = expected / ops.where(size > 0, size, 1.0)
        return ops.where(size > 0, size * (ratio - 1 - ops.log(ratio)), expected)

    total, size = ops.sum(counts, -1, keepdims=True), ops.sum(alpha, -1, keepdims=True)
    mean = (counts + alpha) / (total + size)
    terms = (
        distance(counts, total * mean) + distance(alpha, size * mean) - remainders(counts, alpha)
    )
    return ops.sum(terms, -1) + remainders(total, size)[..., 0]
