import keras
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from keras_cc import CCHead, CCLoss, CCMean
from tests import oracle
from tests.helpers import array

X = np.random.default_rng(0).normal(size=(64, 4)).astype("float32")
each_link = pytest.mark.parametrize("link", ["reciprocal", "linear"])


def test_the_links_follow_their_formulas():
    head = CCHead(3, floor=0.02, gain=2.0, kernel_initializer="he_normal")
    actual = array(head(X))
    z = np.exp(2 * X @ array(head.kernel))
    assert_allclose(actual, -1 / (z / z.sum(1, keepdims=True) / 3 + 0.02), rtol=1e-5)
    head = CCHead(3, link="linear")
    assert_allclose(array(head(X)), X @ array(head.kernel), atol=1e-6)


@each_link
@pytest.mark.parametrize("size", [2, 5])
def test_pin_last(link, size):
    head = CCHead(size, pin_last=True, link=link)
    assert head(keras.Input((7, 4))).shape == (None, 7, size)
    assert head.kernel.shape == (4, size - 1)
    assert_array_equal(array(head(X))[:, -1], 0)


@each_link
@pytest.mark.parametrize("pin_last", [False, True])
@pytest.mark.parametrize("counts", [[5, 3, 2], [9000, 999, 1], [10, 10, 1]])
def test_the_bias_starts_at_the_target_mean(link, pin_last, counts):
    head = CCHead(3, pin_last, link, target_mean=counts)
    for layer in head, CCHead.from_config(head.get_config()):
        logits = array(layer(np.zeros((1, 4), "float32")))[0]
        assert_allclose(oracle.mean(logits), np.divide(counts, sum(counts)), rtol=1e-3)


@each_link
def test_a_class_that_is_always_zero_starts_at_the_floor(link):
    logits = array(CCHead(3, link=link, target_mean=[1, 0, 1])(np.zeros((1, 4), "float32")))[0]
    assert_allclose(oracle.mean(logits), [0.495, 0.01, 0.495], atol=2e-3)


@each_link
@pytest.mark.core
def test_absent_classes_and_padding_train(link):
    present = np.random.default_rng(1).random((64, 3)) < 0.6
    assert not present.any(1).all()
    inputs = [keras.Input((4,)), keras.Input((3,), dtype="bool")]
    model = keras.Model(inputs, CCHead(3, link=link)(inputs[0], present=inputs[1]))
    model.compile("adam", CCLoss())
    losses = model.fit([X, present], present * [1, 2, 3], epochs=3, verbose=0).history["loss"]
    assert losses[-1] < losses[0]
    assert_array_equal(np.isfinite(model.predict([X, present], verbose=0)), present)


def test_dense_arguments():
    head = CCHead(
        3,
        kernel_initializer="ones",
        kernel_regularizer=keras.regularizers.L2(0.5),
        kernel_constraint=keras.constraints.MaxNorm(0.1),
    )
    model = keras.Sequential([keras.Input((4,)), head])
    assert_allclose(array(sum(model.losses)), 6)
    model.compile("adam", CCLoss())
    model.fit(X, np.abs(X[:, :3]), verbose=0)
    assert np.linalg.norm(array(head.kernel), axis=0).max() <= 0.1


def test_default_adam_recovers_a_mean():
    shares = np.random.default_rng(0).dirichlet([6, 3, 1], 64)
    model = keras.Sequential([keras.Input((1,)), CCHead(3)])
    model.compile("adam", CCLoss())
    x = np.zeros((64 * 1500, 1))
    model.fit(x, np.tile(shares, (1500, 1)), batch_size=64, shuffle=False, verbose=0)
    assert_allclose(array(CCMean()(model(x[:1])))[0], shares.mean(0), atol=1e-3)


@pytest.mark.parametrize("policy", ["mixed_float16", "mixed_bfloat16"])
@pytest.mark.parametrize("options", [{"floor": 1e-6}, {"link": "linear", "gain": 1e5}])
def test_mixed_precision_with_logits_beyond_float16(policy, options):
    keras.config.set_dtype_policy(policy)
    head = CCHead(3, target_mean=[1, 1, 1e-5], **options)
    model = keras.Sequential([keras.Input((4,)), keras.layers.Dense(8, "tanh"), head])
    model.compile("adam", CCLoss())
    y = np.tile([1, 1, 1e-5], (64, 1))
    losses = model.fit(X, y, batch_size=8, epochs=8, verbose=0).history["loss"]
    logits = model.predict(X, verbose=0)
    assert 65_504 < np.abs(logits).max() < np.inf
    assert losses[-1] < losses[0]
    assert_allclose(array(CCMean()(logits))[0], oracle.mean(logits[0]), rtol=1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"num_classes": 1}, "K >= 2"),
        ({"link": "log"}, "one of"),
        ({"floor": 0}, "positive"),
        ({"activation": "softmax"}, "CCMean"),
        ({"target_mean": [1, 2]}, "3 finite"),
        ({"target_mean": [1, 2, -1]}, "non-negative"),
        ({"target_mean": [1, 2, 1], "use_bias": False}, "sets the bias"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        CCHead(**{"num_classes": 3, **arguments})
