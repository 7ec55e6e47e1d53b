"""Layers that emit logits, and layers that turn logits into shares."""

import importlib
from typing import Any

from keras_cc.layers._head import CCHead
from keras_cc.layers._mean import CCMean
from keras_cc.layers._mean import SharesLayer as SharesLayer
from keras_cc.layers._mean import Tempered as Tempered
from keras_cc.layers._mean import Unsmoothed as Unsmoothed
from keras_cc.layers._sample import CCSample, TiltedDirichletSample
from keras_cc.layers._tilted import TiltedDirichletHead, TiltedDirichletMean

__all__ = [
    "CCHead",
    "CCMean",
    "CCSample",
    "TiltedDirichletHead",
    "TiltedDirichletMean",
    "TiltedDirichletSample",
    "predict_distribution",
]


def __getattr__(name: str) -> Any:
    if name == "predict_distribution":  # It is defined a level up, but was released here too.
        return getattr(importlib.import_module("keras_cc"), name)
    raise AttributeError(f"module 'keras_cc.layers' has no attribute {name!r}")
