"""The log normalizer and the moments, which are its derivatives."""

from keras import ops

from keras_cc import _backend
from keras_cc._backend import Tensor
from keras_cc._family.derivatives import differentiable
from keras_cc._kernel import SecondMoments, first_order


def log_normalizer(logits: Tensor) -> Tensor:
    value, gradient = _backend.run(_log_normalizer_kernel, logits)
    return _backend.with_gradient(value, _log_normalizer_rule, logits, gradient)


def variance(logits: Tensor) -> Tensor:
    return differentiable(_variance_kernel, logits)


def covariance(logits: Tensor) -> Tensor:
    return differentiable(_covariance_kernel, logits)


def mean(logits: Tensor, portable: bool = False) -> Tensor:
    """The mean; `portable` keeps XLA out of a graph."""
    value = _backend.run(_mean_kernel, logits, portable=portable)[0]
    return _backend.with_gradient(value, _mean_rule, logits)


def covariance_product(logits: Tensor, vector: Tensor) -> Tensor:
    """The covariance times a vector of the same shape as the logits."""
    return differentiable(_covariance_product_kernel, logits, vector)


def _log_normalizer_rule(upstream: Tensor, logits: Tensor, gradient: Tensor) -> list[Tensor]:
    return [upstream[..., None] * _backend.with_gradient(gradient, _mean_rule, logits), None]


def _mean_rule(upstream: Tensor, logits: Tensor) -> list[Tensor]:
    return [covariance_product(logits, upstream)]


def _log_normalizer_kernel(logits: Tensor) -> tuple[Tensor, Tensor]:
    rows = first_order(logits)
    return ops.reshape(rows.top + rows.shifted_log_normalizer(), (-1,)), rows.outer(rows.mean())


def _mean_kernel(logits: Tensor) -> tuple[Tensor]:
    rows = first_order(logits)
    return (rows.outer(rows.mean()),)


def _variance_kernel(logits: Tensor) -> tuple[Tensor]:
    rows = SecondMoments(logits)
    return (rows.outer(rows.variance()),)


def _covariance_product_kernel(logits: Tensor, vector: Tensor) -> tuple[Tensor]:
    rows = SecondMoments(logits)
    return (rows.outer(rows.covariance_product(rows.inner(vector))),)


def _covariance_kernel(logits: Tensor) -> tuple[Tensor]:
    return (SecondMoments(logits).covariance(),)
