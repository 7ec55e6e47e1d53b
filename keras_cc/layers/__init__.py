"""Layers that emit logits, and layers that turn logits into shares."""

from keras_cc.layers._head import CCHead
from keras_cc.layers._mean import CCMean
from keras_cc.layers._sample import CCSample, predict_distribution

__all__ = ["CCHead", "CCMean", "CCSample", "predict_distribution"]
