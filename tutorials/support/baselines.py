"""The Dirichlet likelihood, as the paper uses it for comparison."""

from typing import Any

from keras import ops

# The output that marks an absent class for the baselines, which cannot take -inf.
ABSENT = -1e9


def dirichlet_loss(shares: Any, log_concentration: Any) -> Any:
    """The negative log likelihood with an exponential link. Its mean is the softmax.

    The Dirichlet has no density at a zero, so as in the paper every share gains 0.1%.
    """
    present = log_concentration > ABSENT / 2
    shares = ops.where(present, shares + 1e-3, 0.0)
    shares /= ops.sum(shares, -1, keepdims=True)
    alpha = ops.exp(ops.where(present, log_concentration, 0.0))
    terms = ops.lgamma(alpha) - (alpha - 1) * ops.log(ops.where(present, shares, 1.0))
    total = ops.sum(ops.where(present, alpha, 0.0), -1)
    return ops.sum(terms, -1) - ops.lgamma(total)
