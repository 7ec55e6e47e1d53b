"""The exponential family on checked `[..., K]` tensors: compiled kernels with their gradients.

Every function runs on every backend, and takes any batch shape. A trailing `*alpha` is empty for
the CC, and holds the tilted Dirichlet's concentration otherwise. All arrays have one shape.
"""

from keras_cc._family.derivatives import differentiable
from keras_cc._family.divergence import divergence
from keras_cc._family.inverse import logits_from_mean
from keras_cc._family.likelihood import SHARE_ON_ABSENT_CLASS, negative_log_likelihood
from keras_cc._family.moments import (
    covariance,
    covariance_product,
    log_normalizer,
    mean,
    mean_log,
    variance,
)
from keras_cc._family.prediction import predicted_shares
from keras_cc._family.shares import log_of_probs, normalize_targets, without_residues
from keras_cc._family.softmax_likelihood import softmax_likelihood
from keras_cc._family.softmax_link import SoftmaxLink
from keras_cc._family.tilted_likelihood import censored_term, tilted_likelihood

__all__ = [
    "SHARE_ON_ABSENT_CLASS",
    "SoftmaxLink",
    "censored_term",
    "covariance",
    "covariance_product",
    "differentiable",
    "divergence",
    "log_normalizer",
    "log_of_probs",
    "logits_from_mean",
    "mean",
    "mean_log",
    "negative_log_likelihood",
    "normalize_targets",
    "predicted_shares",
    "softmax_likelihood",
    "tilted_likelihood",
    "variance",
    "without_residues",
]
