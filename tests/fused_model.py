"""A model that XLA compiles whole, which a test may run in a process with other flags."""

import keras
import numpy as np

from keras_cc import TiltedDirichletHead, TiltedDirichletLoss, metrics


def fused_error():
    keras.utils.set_random_seed(0)
    x = np.random.default_rng(0).normal(size=(64, 4)).astype("float32")
    y, loss = np.abs(x[:, :3]), TiltedDirichletLoss()
    head = TiltedDirichletHead(3, "mean", kernel_initializer="random_normal")
    model = keras.Sequential([keras.Input((4,)), head])
    model.compile(loss=loss, metrics=[metrics.MeanAbsoluteError()], jit_compile=True)
    fused = model.evaluate(x, y, batch_size=8, verbose=0)[0]
    return abs(fused - float(loss(y, model.predict(x, verbose=0))))
