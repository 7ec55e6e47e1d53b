"""The continuous categorical distribution for Keras 3 and TensorFlow Probability."""

import importlib
from typing import TYPE_CHECKING, Any

from keras_cc import metrics, ops
from keras_cc._outputs import predict_distribution
from keras_cc.distillation import CCDistillation, DistillationTrainer
from keras_cc.layers import CCHead, CCMean, CCSample, TiltedDirichletHead, TiltedDirichletMean
from keras_cc.losses import CCLoss, SoftmaxCCLoss, TiltedDirichletLoss, cc_loss
from keras_cc.share_model import ShareModel

if TYPE_CHECKING:
    from keras_cc.distribution import ContinuousCategorical as ContinuousCategorical
    from keras_cc.distribution import ContinuousCategoricalLayer as ContinuousCategoricalLayer
    from keras_cc.distribution import TiltedDirichlet as TiltedDirichlet
    from keras_cc.distribution import TiltedDirichletMultinomial as TiltedDirichletMultinomial
    from keras_cc.regressor import ShareRegressor as ShareRegressor

__version__ = "0.4.0"

# These import TensorFlow Probability or scikit-learn on first use, so `import *` leaves them out.
_LAZY = {
    "ContinuousCategorical": "distribution",
    "ContinuousCategoricalLayer": "distribution",
    "ShareRegressor": "regressor",
    "TiltedDirichlet": "distribution",
    "TiltedDirichletMultinomial": "distribution",
}

__all__ = [
    "CCDistillation",
    "CCHead",
    "CCLoss",
    "CCMean",
    "CCSample",
    "DistillationTrainer",
    "ShareModel",
    "SoftmaxCCLoss",
    "TiltedDirichletHead",
    "TiltedDirichletLoss",
    "TiltedDirichletMean",
    "cc_loss",
    "metrics",
    "ops",
    "predict_distribution",
]


def __getattr__(name: str) -> Any:
    if name in _LAZY:
        return getattr(importlib.import_module(f"keras_cc.{_LAZY[name]}"), name)
    raise AttributeError(f"module 'keras_cc' has no attribute {name!r}")
