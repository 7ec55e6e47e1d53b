"""The exponential family on checked `[..., K]` tensors: compiled kernels with their gradients.

Every function runs on every backend, and takes any batch shape. A trailing `*alpha` is empty for
the CC, and holds the tilted Dirichlet's concentration otherwise. All arrays have one shape.
"""

from keras_cc._family.count_likelihood import count_likelihood
from keras_cc._family.derivatives import differentiable
from keras_cc._family.divergence import divergence
from keras_cc._family.inverse import logits_from_mean
from keras_cc._family.likelihood import SHARE_ON_ABSENT_CLASS, negative_log_likelihood
from keras_cc._family.mixture_likelihood import Scored, score_mixture
from keras_cc._family.moments import (
    covariance,
    covariance_product,
    log_normalizer,
    log_normalizer_alone,
    mean,
    mean_log,
    variance,
)
from keras_cc._family.prediction import predicted_shares
from keras_cc._family.quantiles import quantile, quantile_of_arrays
from keras_cc._family.share_predictions import (
    check_design,
    check_level,
    components_of,
    interval_of,
    require_targets,
    score_rows,
    totals_for,
)
from keras_cc._family.shares import log_of_probs, normalize_targets, without_residues
from keras_cc._family.softmax_likelihood import softmax_likelihood
from keras_cc._family.softmax_link import SoftmaxLink
from keras_cc._family.spread import Spread, Weights
from keras_cc._family.targets import FAULTS, check_targets
from keras_cc._family.tilted_likelihood import censored_term, tilted_likelihood

__all__ = [
    "FAULTS",
    "SHARE_ON_ABSENT_CLASS",
    "Scored",
    "SoftmaxLink",
    "Spread",
    "Weights",
    "censored_term",
    "check_design",
    "check_level",
    "check_targets",
    "components_of",
    "count_likelihood",
    "covariance",
    "covariance_product",
    "differentiable",
    "divergence",
    "interval_of",
    "log_normalizer",
    "log_normalizer_alone",
    "log_of_probs",
    "logits_from_mean",
    "mean",
    "mean_log",
    "negative_log_likelihood",
    "normalize_targets",
    "predicted_shares",
    "quantile",
    "quantile_of_arrays",
    "require_targets",
    "score_mixture",
    "score_rows",
    "softmax_likelihood",
    "tilted_likelihood",
    "totals_for",
    "variance",
    "without_residues",
]
