"""A plain Keras model, a ShareModel and a DistillationTrainer get the same calls of `fit`.

Each learns the same targets by cross-entropy, so their networks must end with the same weights.
"""

import itertools
from concurrent.futures import ThreadPoolExecutor

import keras
import numpy as np
import pandas as pd
import pytest
from keras import callbacks
from numpy.testing import assert_allclose
from scipy import sparse

from tests.helpers import BACKEND, TWO_DEVICES
from tests.support import ROOT, python
from tests.three_models import (
    ARRAYS,
    BATCHES,
    HELD_OUT,
    VALIDATED,
    WEIGHTS,
    X,
    Y,
    assert_all_agree,
    compiled,
)

pytestmark = pytest.mark.filterwarnings("ignore:`shuffle=True`", "ignore:Your input ran out")


class Batches(keras.utils.PyDataset):
    def __len__(self):
        return 3

    def __getitem__(self, index):
        return BATCHES[index]


def tf_dataset():
    return pytest.importorskip("tensorflow").data.Dataset.from_tensor_slices((X, Y)).batch(16)


def torch_loader():
    if BACKEND != "torch":
        pytest.skip("needs PyTorch")
    from torch.utils import data

    return data.DataLoader(list(zip(X, Y, strict=True)), 16)


def with_callback(callback):
    return {**VALIDATED, "epochs": 3, "callbacks": [callback]}


# Each takes a folder, and gives the arguments of `fit`.
CALLS = {
    "arrays": lambda _: ARRAYS,
    "pandas": lambda _: {**ARRAYS, "x": pd.DataFrame(X), "y": pd.DataFrame(Y)},
    "polars": lambda _: {**ARRAYS, "y": pytest.importorskip("polars").DataFrame(Y)},
    "sparse": lambda _: {**ARRAYS, "x": sparse.csr_matrix(X)},
    "tensors": lambda _: {**ARRAYS, "x": keras.ops.array(X), "y": keras.ops.array(Y)},
    "PyDataset": lambda _: {"x": Batches(), "validation_data": Batches()},
    "tf.data": lambda _: {"x": tf_dataset(), "validation_data": tf_dataset()},
    "DataLoader": lambda _: {"x": torch_loader(), "validation_data": torch_loader()},
    "endless generators": lambda _: {
        "x": (batch for batch in itertools.cycle(BATCHES)),
        "validation_data": (batch for batch in itertools.cycle(BATCHES)),
        "steps_per_epoch": 3,
        "validation_steps": 3,
    },
    "a generator that ends": lambda _: {"x": (batch for batch in BATCHES), "epochs": 1},
    "weights": lambda _: {**ARRAYS, "sample_weight": WEIGHTS, "validation_data": (X, Y, WEIGHTS)},
    "class_weight": lambda _: {**ARRAYS, "class_weight": {0: 0.5, 1: 2.0, 2: 1.0}},
    "validation_split": lambda _: {**ARRAYS, "validation_split": 1 / 3, "shuffle": True},
    "the other arguments": lambda _: {
        **VALIDATED,
        "epochs": 4,
        "initial_epoch": 1,
        "steps_per_epoch": 2,
        "validation_freq": 3,
        "validation_batch_size": 32,
        "verbose": 2,
    },
    "EarlyStopping": lambda _: with_callback(
        callbacks.EarlyStopping("val_shift", patience=1, mode="min", restore_best_weights=True)
    ),
    "ModelCheckpoint": lambda folder: with_callback(callbacks.ModelCheckpoint(folder / "m.keras")),
    "ModelCheckpoint by batch": lambda folder: with_callback(
        callbacks.ModelCheckpoint(folder / "m.weights.h5", save_weights_only=True, save_freq=4)
    ),
    "BackupAndRestore": lambda folder: with_callback(callbacks.BackupAndRestore(folder / "backup")),
    "SwapEMAWeights": lambda _: with_callback(callbacks.SwapEMAWeights(swap_on_epoch=True)),
}


@pytest.mark.core
@pytest.mark.heavy
@pytest.mark.programs
@pytest.mark.parametrize("name", CALLS)
def test_the_same_call_gives_the_same_weights(name, tmp_path):
    assert_all_agree(lambda kind: CALLS[name](tmp_path / kind), name == "SwapEMAWeights")


DISTRIBUTED = """
import os
if os.environ["KERAS_BACKEND"] == "tensorflow":
    import tensorflow as tf
    two = [tf.config.LogicalDeviceConfiguration()] * 2
    tf.config.set_logical_device_configuration(tf.config.list_physical_devices("CPU")[0], two)
from tests.three_models import fit_on_two_devices
fit_on_two_devices()
"""


@pytest.mark.core
@pytest.mark.heavy
@pytest.mark.programs
def test_two_devices_give_the_same_weights(tmp_path):
    settings = {"XLA_FLAGS": TWO_DEVICES, "KERAS_BACKEND": BACKEND, "GLOO_SOCKET_IFNAME": "lo"}
    with ThreadPoolExecutor(2) as pool:
        ranks = range(2 if BACKEND == "torch" else 1)
        list(
            pool.map(lambda n: python("-c", DISTRIBUTED, n, tmp_path, cwd=ROOT, **settings), ranks)
        )


@pytest.mark.core
def test_a_checkpoint_holds_the_spread_of_its_own_weights(tmp_path):
    model, _ = compiled("share model")
    model.fit(**with_callback(callbacks.ModelCheckpoint(tmp_path / "{epoch}.keras")), verbose=0)
    for epoch in 1, 3:
        saved = keras.saving.load_model(tmp_path / f"{epoch}.keras")
        ends = saved.predict_interval(X, verbose=0)
        again = saved.calibrate(*HELD_OUT, rescale=False).predict_interval(X, verbose=0)
        assert_allclose(np.ptp(ends, 0).mean(), np.ptp(again, 0).mean(), rtol=0.1)
    assert_allclose(ends, model.predict_interval(X, verbose=0), atol=1e-5)
    exported = saved.export_spread().predict_interval(saved.predict(X, verbose=0))
    assert_allclose(exported, again, atol=1e-4)


@pytest.mark.core
@pytest.mark.heavy
def test_threads_get_their_own_rows_and_a_failed_fit_changes_nothing():
    model, _ = compiled("share model")
    expected = np.array(model.calibrate(*HELD_OUT).predict_interval(X, verbose=0))
    with pytest.raises(ValueError, match="same number of samples"):
        model.fit(X, Y[:5], verbose=0)
    with ThreadPoolExecutor(3) as pool:
        parts = pool.map(lambda batch: model.predict_interval(batch[0], verbose=0), BATCHES * 4)
        assert_allclose(np.concatenate(list(parts), 1), np.tile(expected, (4, 1)), atol=1e-4)


def test_no_training_is_lost_to_a_spread_that_fails(monkeypatch):
    def fail(*_, **__):
        raise MemoryError("no room")

    monkeypatch.setattr("keras_cc._spread.fit_spread", fail)
    with pytest.warns(UserWarning, match="calibrate.*no room"):
        assert compiled("share model")[0].fit(**VALIDATED, verbose=0).epoch == [0]
