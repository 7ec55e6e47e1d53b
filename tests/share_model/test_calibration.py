"""Intervals for careless networks, on data that the model's own family did not make."""

import itertools
import warnings

import keras
import numpy as np
import pytest
from keras import layers
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

from keras_cc import ShareModel
from tests.helpers import tensorflow_only
from tests.share_model.given_logits import logits_as_they_are
from tests.share_model.models import compiled, network

pytestmark = [pytest.mark.numerics, pytest.mark.filterwarnings("error:.*intervals:UserWarning")]
_rng = np.random.default_rng(0)
X = np.float32(_rng.normal(size=(1600, 4)))
LOGITS = X[:, :3] / 2
Y = np.float32(special.softmax(LOGITS + 0.3 * _rng.standard_t(6, (1600, 3)), 1))
TRAIN, VALID, TEST = ((X[part], Y[part]) for part in (slice(96), slice(96, 608), slice(608, None)))


def plain_coverage(model):
    low, high = model.predict_interval(TEST[0], verbose=0)
    return np.mean((low <= TEST[1]) & (TEST[1] <= high))


def score(model):
    return model.log_likelihood(*TEST, verbose=0).mean()


def batches(x, y, size=32):
    return ((x[start : start + size], y[start : start + size]) for start in range(0, len(x), size))


@pytest.mark.parametrize(
    "middle", [layers.Identity, lambda: layers.Dropout(0.5), layers.BatchNormalization]
)
def test_a_careless_network_gets_intervals_that_hold(middle):
    wide = [layers.Dense(256, "relu"), middle(), layers.Dense(256, "relu"), layers.Dense(3)]
    model = compiled(keras.Sequential([keras.Input((4,)), *wide]), keras.optimizers.Adam(0.003))
    x, y = (np.tile(values, (80, 1)) for values in TRAIN)
    model.fit(x, y, verbose=0, validation_data=VALID)
    assert 0.87 < plain_coverage(model) < 0.93
    assert_allclose(model.predict(X, verbose=0), keras.ops.softmax(model.network(X)), atol=1e-6)


def test_training_rows_warn_once_and_a_split_does_not():
    model = compiled()
    model.fit(*VALID, verbose=0)
    with pytest.warns(UserWarning, match="`calibrate`"):
        model.sample(X[:2])
    model.predict_interval(X[:2], verbose=0)
    model.fit(X[:608], Y[:608], verbose=0, validation_split=1 - 96.5 / 608)
    model.predict_interval(X[:2], verbose=0)
    assert score(model) == pytest.approx(score(model.calibrate(*VALID, rescale=False)), abs=1e-3)


@pytest.mark.core
@pytest.mark.heavy
def test_an_overconfident_classifier_gets_a_temperature_that_is_saved(tmp_path):
    votes = np.random.default_rng(0).multinomial(20, Y.astype(float) * (1 - 1e-6))
    logits, model = np.float32(4 * LOGITS + [1, 0, -1]), logits_as_they_are(targets="counts")
    expected = model.calibrate(logits[:600], votes[:600]).predict(logits, verbose=0)
    assert_allclose(expected, special.softmax(LOGITS, 1), atol=0.05)
    assert_allclose(model.coverage(logits[600:], votes[600:], verbose=0), 0.9, atol=0.03)
    model.calibrate(logits[:600], votes[:600]).save(tmp_path / "model.keras")
    for other in keras.saving.load_model(tmp_path / "model.keras"), model.export_network():
        assert_allclose(other.predict(logits, verbose=0), expected, atol=1e-6)


def test_a_later_fit_drops_the_temperature():
    model = compiled().calibrate(*VALID)
    model.fit(*TRAIN, verbose=0, validation_data=VALID)
    assert_allclose(model.predict(X, verbose=0), keras.ops.softmax(model.network(X)), atol=1e-6)


def test_batches_do_not_matter_even_where_rows_are_sampled():
    logits, y = np.tile(LOGITS, (3, 1)), np.tile(Y, (3, 1))
    whole = logits_as_they_are().calibrate(logits, y, batch_size=4800)
    streamed = logits_as_they_are().calibrate(batches(logits, y, 4799))
    assert_array_equal(whole.spread.values(), streamed.spread.values())


def test_streams_lose_no_row_and_end():
    arrays, once, endless = compiled(), compiled(), compiled()
    arrays.fit(*TRAIN, verbose=0, shuffle=False, validation_data=VALID)
    once.fit(batches(*TRAIN), verbose=0, shuffle=False, validation_data=batches(*VALID))
    forever = ((batch for batch in itertools.cycle(batches(*part))) for part in (TRAIN, VALID))
    steps = {"steps_per_epoch": 3, "validation_steps": 16, "shuffle": False, "verbose": 0}
    endless.fit(next(forever), validation_data=next(forever), **steps)
    for model in once, endless:
        assert_allclose(model.network.get_weights()[0], arrays.network.get_weights()[0], atol=1e-6)
        assert score(model) == pytest.approx(score(arrays), abs=0.02)
    model = logits_as_they_are().calibrate((LOGITS, Y) for _ in itertools.count())
    assert_allclose(model.coverage(LOGITS, Y, verbose=0), 0.9, atol=0.03)


@tensorflow_only
def test_a_dataset_that_can_be_read_once_leaves_a_usable_spread():
    import tensorflow as tf

    source, specs = batches(X, Y), (tf.TensorSpec([None, 4]), tf.TensorSpec([None, 3]))
    model = compiled()
    with warnings.catch_warnings(action="ignore"):
        model.fit(tf.data.Dataset.from_generator(lambda: source, output_signature=specs), verbose=0)
    assert int(model.optimizer.iterations) == 50
    assert model.coverage(*TEST, verbose=0).mean() == pytest.approx(0.9, abs=0.06)


def test_single_steps_and_a_frozen_network_end_with_a_usable_spread():
    frozen = network(layers.Dropout(0.5))
    frozen.trainable = False
    stepped, fitted = compiled(optimizer=keras.optimizers.Adam(0.02)), compiled(frozen)
    for batch in batches(X, Y):
        stepped.train_on_batch(*batch)
    fitted.fit(*VALID, verbose=0)
    assert stepped.coverage(*TEST, verbose=0).mean() == pytest.approx(0.9, abs=0.06)
    covered = plain_coverage(fitted)
    assert covered == pytest.approx(0.9, abs=0.03)
    assert fitted.coverage(*TEST, verbose=0).mean() == pytest.approx(covered, abs=3e-3)


@tensorflow_only
def test_a_loop_of_ones_own_ends_with_a_usable_spread():
    import tensorflow as tf

    model, optimizer = ShareModel(network()), keras.optimizers.Adam(0.02)

    @tf.function
    def step(x, y):
        with tf.GradientTape() as tape:
            loss = model.compute_loss(x, y, model(x, training=True))
        optimizer.apply(tape.gradient(loss, model.trainable_weights), model.trainable_weights)

    for batch in batches(X, Y):
        step(*batch)
    assert model.coverage(*TEST, verbose=0).mean() == pytest.approx(0.9, abs=0.06)
    with pytest.warns(UserWarning, match="`calibrate`"):
        model.predict_distribution(X[:2])
