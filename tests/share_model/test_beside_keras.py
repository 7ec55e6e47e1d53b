"""ShareModel does what a plain keras.Model does with cross-entropy, and has a likelihood too."""

import keras
import numpy as np
import pytest
from keras import layers
from numpy.testing import assert_allclose, assert_array_equal

from keras_cc import CCHead, ShareModel
from tests.helpers import BACKEND, TILTED_ERROR, TWO_DEVICES
from tests.share_model.models import COUNTS, Subclassed, X, compiled, network
from tests.support import ROOT, python

pytestmark = pytest.mark.filterwarnings("ignore:The spread comes from")
SHARES, WEIGHTS = COUNTS / 12, np.abs(X[:, 0]) * (np.arange(32) % 4 > 0)


@pytest.mark.core
def test_the_same_weights_and_metrics_and_then_a_file(tmp_path):
    plain = keras.Sequential([network(layers.BatchNormalization()), layers.Softmax()])
    model, logs = ShareModel(network(layers.BatchNormalization())), []
    for each, loss, y in (plain, "categorical_crossentropy", SHARES), (model, None, COUNTS):
        each.compile("sgd", loss, metrics=["mae", "accuracy"], weighted_metrics=["mse"])
        logs.append(each.fit(X, y, 16, 3, 0, sample_weight=WEIGHTS, shuffle=False).history)
    assert logs[1].keys() == logs[0].keys()
    for name in set(logs[0]) - {"loss"}:
        assert_allclose(logs[1][name], logs[0][name], rtol=1e-4, err_msg=name)
    for actual, expected in zip(model.network.get_weights(), plain.get_weights(), strict=True):
        assert_allclose(actual, expected, atol=1e-5)

    rows = model.log_likelihood(X, COUNTS, verbose=0)
    model.save(tmp_path / "model.keras")
    loaded = keras.saving.load_model(tmp_path / "model.keras")
    loaded.compile("adam")
    assert_allclose(loaded.log_likelihood(X, COUNTS, verbose=0), rows, atol=TILTED_ERROR)
    penalty = 0.01 * np.sum(model.network.get_weights()[4] ** 2)
    plain.compile("adam", "categorical_crossentropy")
    actual, expected = (
        each.evaluate(X, y, 16, 0, WEIGHTS, return_dict=True)
        for each, y in ((loaded, COUNTS), (plain, SHARES))
    )
    expected["loss"] = penalty - np.mean(WEIGHTS * rows)
    assert actual == pytest.approx(expected, abs=TILTED_ERROR)


@pytest.mark.core
@pytest.mark.heavy
def test_masked_steps_and_padding_might_as_well_not_be_there():
    x, y = X.reshape(8, 4, 4).copy(), COUNTS.reshape(8, 4, 3).copy()
    x[:, 3], y[:, 3], y[0, 0] = 0, np.nan, 0
    model = compiled(
        network(layers.Masking(), shape=(None, 4)), keras.optimizers.SGD(0.0), targets="counts"
    )
    rows = model.log_likelihood(x, y, verbose=0)
    assert_array_equal([rows[0, 0], *rows[:, 3]], 0)
    penalty = 0.01 * np.sum(model.network.get_weights()[0] ** 2)
    loss = model.evaluate(x, y, verbose=0)
    assert_allclose(loss, penalty - rows[:, :3].mean(), atol=TILTED_ERROR)
    assert np.isfinite(model.fit(x, y, verbose=0).history["loss"])
    kept = x[:, :3].reshape(-1, 1, 4)[1:], y[:, :3].reshape(-1, 1, 3)[1:]
    masked = model.coverage(x, y, verbose=0)
    assert_allclose(model.calibrate(*kept, rescale=False).coverage(*kept, verbose=0), masked, 0.01)
    low, high = model.predict_interval(x, total=np.full((8, 4), 12), verbose=0)
    assert low.shape == high.shape == y.shape


def test_datasets_class_weights_and_a_network_without_a_graph(capsys):
    def stream():
        return ((X[start : start + 16], COUNTS[start : start + 16]) for start in (0, 16))

    model = compiled(Subclassed())
    model.fit(X, COUNTS, 16, class_weight={0: 2.0}, verbose=0)
    actual, expected = (
        model.log_likelihood(*data, verbose=0) for data in ([stream()], [X, COUNTS])
    )
    assert_allclose(actual, expected, atol=TILTED_ERROR)
    assert not capsys.readouterr().out
    actual, expected = model.predict_interval(stream()), model.predict_interval(X, verbose=0)
    assert_allclose(
        actual, expected, atol=1e-4
    )  # The size of a batch moves the logits' last digit.
    assert "block" in capsys.readouterr().out


def test_neither_the_scale_of_weights_nor_frozen_dropout_moves_the_spread():
    frozen, actual = network(layers.Dropout(0.5)), []
    frozen.trainable = False
    for scale in 1.0, 100.0:
        model = compiled(frozen)
        model.fit(X, COUNTS, 16, 1, 0, sample_weight=scale * WEIGHTS, shuffle=False)
        actual.append(model.spread.values())
    assert_allclose(*actual, atol=0.01)


@pytest.mark.parametrize(
    "make",
    [
        lambda: keras.optimizers.SGD(0.3, global_clipnorm=0.05),
        lambda: keras.optimizers.Adam(
            keras.optimizers.schedules.CosineDecay(0.05, 6), use_ema=True, ema_momentum=0.5
        ),
    ],
    ids=["clipped", "scheduled and averaged"],
)
def test_no_optimizer_sees_the_spread(make):
    plain, model = network(), compiled(optimizer=make())
    plain.compile(make(), keras.losses.CategoricalCrossentropy(from_logits=True))
    for each in plain, model:
        each.fit(X, SHARES, 16, 3, 0, shuffle=False)
    assert len(model.optimizer.variables) == len(plain.optimizer.variables)
    for actual, expected in zip(model.network.get_weights(), plain.get_weights(), strict=True):
        assert_allclose(actual, expected, atol=1e-5)
    # The spread is that of the final weights.
    again = ShareModel(plain).calibrate(X, SHARES, rescale=False)
    assert_allclose(*(m.log_likelihood(X, SHARES, verbose=0).mean() for m in (model, again)), 0.02)


def test_a_frozen_network_stays_frozen_in_a_file(tmp_path):
    frozen = network()
    frozen.trainable = False
    ShareModel(frozen).save(tmp_path / "model.keras")
    assert not keras.saving.load_model(tmp_path / "model.keras").trainable_weights


def test_intervals_follow_run_eagerly():
    class NeedsValues(Subclassed):
        def call(self, x):
            return self.dense(x + 0 * keras.ops.convert_to_numpy(x))

    model = ShareModel(NeedsValues())
    model.network.dense.build((None, 4))
    model.network.built = True
    model.compile(run_eagerly=True)
    low, high = model.calibrate(X, SHARES).predict_interval(X, verbose=0)
    assert (low < high).all()


@pytest.mark.core
@pytest.mark.skipif(BACKEND != "torch", reason="needs PyTorch")
def test_a_torch_module_is_a_network():
    import torch

    module = torch.nn.Sequential(torch.nn.Dropout(0.5), torch.nn.Linear(4, 3))
    before = module[1].weight.detach().clone()
    model = compiled(module)
    model.fit(X, SHARES, verbose=0)
    assert not torch.equal(module[1].weight, before)
    expected = module.eval()(torch.tensor(X)).softmax(1).detach()
    assert_allclose(model.predict(X, verbose=0), expected, rtol=1e-5)


@pytest.mark.parametrize("policy", ["mixed_float16", "mixed_bfloat16"])
def test_mixed_precision(policy):
    keras.config.set_dtype_policy(policy)
    model = compiled()
    losses = model.fit(X, COUNTS, 16, 15, verbose=0).history["loss"]
    assert losses[-1] < losses[0] - 0.1
    assert_allclose(model.predict(X, verbose=0).sum(1), 1, rtol=1e-6)


def test_the_validation_loss_follows_cross_entropy():
    plain = keras.Sequential([keras.Input((4,)), layers.Dense(3)])
    model = compiled(plain, keras.optimizers.SGD(0.5), ["kl_divergence"])
    logs = model.fit(X, SHARES, 16, 8, 0, validation_data=(X[::-1], SHARES)).history
    assert np.corrcoef(logs["val_loss"], logs["val_kl_divergence"])[0, 1] > 0.95


@pytest.mark.core
@pytest.mark.heavy
def test_bad_targets_are_named_and_move_no_weight():
    model = compiled(keras.Sequential([keras.Input((4,)), layers.Dense(3)]), targets="counts")
    before = model.network.get_weights()
    for call in model.fit, model.log_likelihood:
        with pytest.raises((ValueError, RuntimeError), match='targets="shares"'):
            call(X, COUNTS + 0.5, verbose=0)
    assert_array_equal(model.network.get_weights()[0], before[0])


def test_what_is_refused():
    inputs = keras.Input((3,))
    for call, message in [
        (lambda: ShareModel(keras.Model(inputs, keras.ops.softmax(inputs))), "last activation"),
        (lambda: ShareModel(lambda x: x), "Keras 3 model"),
        (lambda: compiled().calibrate(X, 0 * COUNTS), "No row has targets"),
        (lambda: compiled().calibrate(X, COUNTS[:9]), "32 examples"),
        (lambda: compiled().calibrate(X, COUNTS, -WEIGHTS), "not negative"),
        (lambda: compiled().calibrate(X * np.nan, COUNTS), "NaN"),
        (lambda: compiled().sample(X, 0), "`n`"),
        (lambda: ShareModel(keras.Sequential([network(), layers.Softmax()])), "last activation"),
        (lambda: ShareModel(keras.Sequential([CCHead(3)])), "plain Dense"),
        (
            lambda: ShareModel(keras.Sequential([network(), layers.Dense(1)])).predict(X),
            r"\[y, 1 - y\]",
        ),
        (lambda: ShareModel(network(), "votes"), "`targets`"),
        (lambda: ShareModel(network(), components=0), "`components`"),
        (lambda: ShareModel(network()).compile("adam", "mse"), "its own loss"),
        (lambda: compiled().predict_interval(X, 90), "`level`"),
        (lambda: compiled().predict_interval(X, total=[3, 4], verbose=0), "`total`"),
        (lambda: compiled().log_likelihood(X, verbose=0), "no targets"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


PARALLEL = """
import sys, keras, numpy as np
backend, rank, size, folder = keras.backend.backend(), *map(int, sys.argv[1:3]), sys.argv[3]
import contextlib
scope, rows = contextlib.nullcontext(), slice(None)
if backend == "torch":
    import torch
    store = f"file://{folder}/store"
    torch.distributed.init_process_group("gloo", store, rank=rank, world_size=size)
    rows = slice(rank, None, size)
elif backend == "jax":
    keras.distribution.set_distribution(keras.distribution.DataParallel())
else:
    import tensorflow as tf
    cpu = tf.config.list_physical_devices("CPU")[0]
    tf.config.set_logical_device_configuration(cpu, [tf.config.LogicalDeviceConfiguration()] * 2)
    scope = tf.distribute.MirroredStrategy(["CPU:0", "CPU:1"]).scope()
from tests.share_model.models import COUNTS, X, compiled
with scope:
    model = compiled(optimizer="sgd")
model.fit(X[rows], COUNTS[rows], 16 // size, 2, 0, shuffle=False)
score = model.log_likelihood(X, COUNTS, verbose=0).mean()
np.savez(f"{folder}/{rank}.npz", kernel=model.network.get_weights()[0], score=score)
"""


@pytest.mark.core
@pytest.mark.heavy
@pytest.mark.programs
def test_two_devices_reach_the_weights_of_one(tmp_path):
    from concurrent.futures import ThreadPoolExecutor

    size = 2 if BACKEND == "torch" else 1
    settings = {"XLA_FLAGS": TWO_DEVICES, "GLOO_SOCKET_IFNAME": "lo"}

    def work(rank):
        python("-c", PARALLEL, rank, size, tmp_path, cwd=ROOT, **settings)
        return np.load(tmp_path / f"{rank}.npz")

    model = compiled(optimizer="sgd")
    model.fit(X, COUNTS, 16, 2, 0, shuffle=False)
    for actual in ThreadPoolExecutor(size).map(work, range(size)):
        assert_allclose(actual["kernel"], model.network.get_weights()[0], atol=1e-5)
        # Each process fits the spread to its own rows.
        expected = model.log_likelihood(X, COUNTS, verbose=0).mean()
        assert actual["score"] == pytest.approx(expected, abs=0.02 if size == 1 else 0.4)
