"""The log normalizer and the moments, which are its derivatives."""

from keras_cc import _family
from keras_cc._backend import Tensor
from keras_cc._checks import as_rows, check_pair_count
from keras_cc.ops._symbolic import symbolic

_MAX_COVARIANCE_ENTRIES = 2**28


@symbolic(lambda shape: shape[:-1])
def log_normalizer(logits: Tensor) -> Tensor:
    """log Z, where Z is the integral of `exp(logits . x)` over the simplex.

    >>> round(float(keras_cc.ops.log_normalizer([0.0, 0.0, 0.0])), 4)  # log(1/2)
    -0.6931

    The measure is Lebesgue measure on the first K - 1 coordinates. A logit of
    `-inf` marks an absent class, and the integral is then over that face.

    Args:
        logits: `[..., K]`.

    Returns:
        `[...]`. Its gradient is `mean` and its Hessian is `covariance`.
    """
    return _family.log_normalizer(as_rows(logits, "logits"))


@symbolic()
def mean(logits: Tensor) -> Tensor:
    """The expected shares: the prediction. This is not `softmax(logits)`.

    >>> shares = keras_cc.ops.mean([0.0, -10.0])
    >>> [round(float(share), 3) for share in shares]
    [0.9, 0.1]

    Args:
        logits: `[..., K]`.

    Returns:
        `[..., K]`. Rows sum to 1, and absent classes get 0.
    """
    return _family.mean(as_rows(logits, "logits"))


@symbolic()
def variance(logits: Tensor) -> Tensor:
    """The variance of each share, in time and memory linear in K.

    >>> round(float(keras_cc.ops.variance([0.0, 0.0])[0]), 4)  # 1/12
    0.0833

    Args:
        logits: `[..., K]`.

    Returns:
        `[..., K]`.
    """
    return _family.variance(as_rows(logits, "logits"))


@symbolic(lambda shape: (*shape, shape[-1]))
def covariance(logits: Tensor) -> Tensor:
    """The covariance of the shares. Its rows sum to 0.

    >>> round(float(keras_cc.ops.covariance([0.0, 0.0])[0, 1]), 4)  # -1/12
    -0.0833

    Args:
        logits: `[..., K]`.

    Returns:
        `[..., K, K]`.

    Raises:
        ValueError: If the result would have more than 2**28 entries.
    """
    logits = as_rows(logits, "logits")
    check_pair_count(
        logits,
        _MAX_COVARIANCE_ENTRIES,
        "The covariance is limited to 2**28 entries (rows x K x K), to bound its memory. "
        "Use `variance` for the diagonal, take the gradient of `mean` for a product with a "
        "vector, or pass fewer rows at a time.",
    )
    return _family.covariance(logits)
