import socket
from concurrent.futures import ThreadPoolExecutor

import keras
import pytest
from numpy.testing import assert_allclose

import keras_cc  # noqa: F401
from tests.support import ROOT, python

pytestmark = pytest.mark.programs

MIRRORED = """
import tensorflow as tf
cpu = tf.config.list_physical_devices("CPU")[0]
tf.config.set_logical_device_configuration(cpu, [tf.config.LogicalDeviceConfiguration()] * 2)

import keras, numpy as np
from keras_cc import CCLoss, CCSample, DistillationTrainer
from tests.distillation import models
from tests.distillation.models import LABELS, X

def train(strategy):
    keras.utils.set_random_seed(0)
    with strategy.scope():
        plain = models.student(kernel_regularizer="l2")
        plain.compile(keras.optimizers.SGD(1e-4), CCLoss())
        student = models.student(kernel_regularizer="l2")
        trainer = DistillationTrainer(models.teacher(), student, hard_weight=0.3)
        trainer.compile(keras.optimizers.SGD(1e-4))
    results = []
    for model, y in (plain, np.abs(X[:, :3])), (trainer, LABELS):
        logs = model.fit(X[:32], y[:32], batch_size=8, epochs=2, shuffle=False, verbose=0).history
        results += [*model.get_weights(), *logs.values()]
        assert np.isfinite(model.fit(X, y, batch_size=8, verbose=0).history["loss"]).all()
    return results

mirrored = tf.distribute.MirroredStrategy(["CPU:0", "CPU:1"])
for one, two in zip(train(tf.distribute.get_strategy()), train(mirrored), strict=True):
    np.testing.assert_allclose(two, one, rtol=1e-4, atol=1e-6)

with mirrored.scope():
    layer = CCSample(seed=0)
    layer.build((None, 3))
first, second = mirrored.run(tf.function(lambda: layer(tf.zeros([4, 3])))).values
assert not np.isin(first, second).any()
"""


def test_two_devices_match_one():
    python("-c", MIRRORED, cwd=ROOT)


def test_two_workers_match_one_process(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as a, socket.create_server(("127.0.0.1", 0)) as b:
        workers = [f"127.0.0.1:{server.getsockname()[1]}" for server in (a, b)]
    runs = [["--workers", *workers, "--index", 0], ["--workers", *workers, "--index", 1]]
    script = ROOT / "tutorials/multi_worker.py"
    with ThreadPoolExecutor(3) as pool:
        runs.append(["--index", 2])
        list(pool.map(lambda run: python(script, "--quick", "--output", tmp_path, *run), runs))
    *pair, alone = (keras.saving.load_model(tmp_path / f"student-{i}.keras") for i in range(3))
    for worker in pair:
        for actual, expected in zip(worker.get_weights(), alone.get_weights(), strict=True):
            assert_allclose(actual, expected, atol=1e-5)
