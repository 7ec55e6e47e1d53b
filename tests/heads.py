"""The losses, and outputs for each of them."""

import keras
import numpy as np

from keras_cc import (
    CCHead,
    CCLoss,
    SoftmaxCCLoss,
    TiltedDirichletHead,
    TiltedDirichletLoss,
)

LOGITS = np.float32([[0, 1, 0], [1, -2, 4], [-9, 2, -10], [5, 5, -1]])
HEADS = {
    CCLoss: CCHead,
    SoftmaxCCLoss: keras.layers.Dense,
    TiltedDirichletLoss: TiltedDirichletHead,
}


def outputs_for(loss, logits=LOGITS):
    alpha = np.float32([0.5, 3, 20])[: logits.shape[-1]] + np.zeros_like(logits)
    return np.concatenate([logits, alpha], -1) if loss is TiltedDirichletLoss else logits
