"""A plain Keras model, a ShareModel and a trainer, which must learn the same weights."""

import contextlib
import sys

import keras
import numpy as np
from keras import layers
from numpy.testing import assert_allclose

from keras_cc import DistillationTrainer, ShareModel
from tests.helpers import BACKEND

_rng = np.random.default_rng(0)
X, Y = np.float32(_rng.normal(size=(48, 4))), np.float32(_rng.dirichlet([6, 4, 2], 48))
WEIGHTS, HELD_OUT = np.abs(X[:, 0]), (X[:32] + 0.5, Y[:32])
BATCHES = [(X[start : start + 16], Y[start : start + 16]) for start in (0, 16, 32)]
ARRAYS = {"x": X, "y": Y, "batch_size": 16}
VALIDATED = {**ARRAYS, "validation_data": HELD_OUT}
KINDS = "plain", "share model", "trainer"


def shift(y_true, y_pred):
    """A metric that is the same for all three, so that the first epoch is the best."""
    return 0 * y_pred[:, 0]


def compiled(kind, use_ema=False):
    keras.utils.set_random_seed(0)
    steps = layers.Dense(5, "tanh"), layers.BatchNormalization(), layers.Dense(3)
    network = model = keras.Sequential([keras.Input((4,)), *steps])
    loss = keras.losses.CategoricalCrossentropy(from_logits=True)
    if kind == "share model":
        model, loss = ShareModel(network), None
    elif kind == "trainer":  # All its weight is on the labels, which are the shares.
        teacher = keras.Sequential([keras.Input((4,)), layers.Dense(3)])
        model = DistillationTrainer(teacher, network, hard_weight=1.0)
    optimizer = keras.optimizers.SGD(0.2, 0.5, use_ema=use_ema, ema_momentum=0.5)
    model.compile(optimizer, loss, metrics=[keras.saving.register_keras_serializable("t")(shift)])
    return model, network


def assert_all_agree(make_arguments, use_ema=False, scope=contextlib.nullcontext):
    weights = []
    for kind in KINDS:
        with scope():
            model, network = compiled(kind, use_ema)
        keras.utils.set_random_seed(1)
        model.fit(**{"epochs": 2, "shuffle": False, "verbose": 0, **make_arguments(kind)})
        weights.append(np.concatenate([np.ravel(w) for w in network.get_weights()]))
    assert_allclose(weights[1:], [weights[0]] * 2, atol=2e-5)


def fit_on_two_devices():
    scope = contextlib.nullcontext
    if BACKEND == "tensorflow":
        import tensorflow as tf

        scope = tf.distribute.MirroredStrategy(["CPU:0", "CPU:1"]).scope
    elif BACKEND == "torch":
        import torch

        rank, store = int(sys.argv[1]), f"file://{sys.argv[2]}/store"
        torch.distributed.init_process_group("gloo", store, rank=rank, world_size=2)
    else:
        keras.distribution.set_distribution(keras.distribution.DataParallel())
    assert_all_agree(lambda _: VALIDATED, scope=scope)
