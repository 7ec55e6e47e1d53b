"""The continuous categorical for TensorFlow Probability. It needs the TensorFlow backend."""

from keras_cc._backend import require_tensorflow

require_tensorflow("The ContinuousCategorical distribution")

from keras_cc.distribution._distribution import ContinuousCategorical  # noqa: E402
from keras_cc.distribution._tf_keras import ContinuousCategoricalLayer  # noqa: E402

__all__ = ["ContinuousCategorical", "ContinuousCategoricalLayer"]
