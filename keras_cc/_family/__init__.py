"""The exponential family on checked `[..., K]` tensors: compiled kernels with their gradients.

Every function runs on every backend, and takes any batch shape. A trailing `*alpha` is empty for
the CC, and holds the tilted Dirichlet's concentration otherwise. All arrays have one shape.
"""

from keras_cc._family.derivatives import differentiable
from keras_cc._family.divergence import divergence
from keras_cc._family.head_links import (
    CC_GAIN,
    CC_SLOPE,
    INPUT_GAIN,
    MEAN_GAIN,
    default_floor,
    floored_log_mean,
    reciprocal_link,
    tilted_link,
)
from keras_cc._family.inverse_mean import logits_from_mean
from keras_cc._family.likelihoods.cc import (
    BAD_TARGET,
    SHARE_ON_ABSENT_CLASS,
    negative_log_likelihood,
)
from keras_cc._family.likelihoods.counts import TOO_MANY, count_kernel, count_likelihood
from keras_cc._family.likelihoods.softmax import softmax_likelihood
from keras_cc._family.likelihoods.tilted import censored_term, tilted_kernel, tilted_likelihood
from keras_cc._family.moments import (
    covariance,
    covariance_product,
    log_normalizer,
    log_normalizer_alone,
    mean,
    mean_log,
    variance,
)
from keras_cc._family.quantiles import log_odds_table, quantile, quantile_of_arrays
from keras_cc._family.softmax_link import SoftmaxLink
from keras_cc._family.target_rows import log_of_probs, normalize_targets, without_residues
from keras_cc._family.tilted_divergence import tilted_divergence
