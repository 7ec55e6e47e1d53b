"""The exponential family on checked `[..., K]` tensors: compiled kernels with their gradients.

Every function runs on every backend, and takes any batch shape.
"""

from keras_cc._family.derivatives import differentiable
from keras_cc._family.inverse import logits_from_mean
from keras_cc._family.likelihood import negative_log_likelihood
from keras_cc._family.moments import covariance, covariance_product, log_normalizer, mean, variance
from keras_cc._family.shares import log_of_probs, normalize_targets

__all__ = [
    "covariance",
    "covariance_product",
    "differentiable",
    "log_normalizer",
    "log_of_probs",
    "logits_from_mean",
    "mean",
    "negative_log_likelihood",
    "normalize_targets",
    "variance",
]
