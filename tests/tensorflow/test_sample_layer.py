import keras
import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose, assert_array_equal

from keras_cc import CCHead, CCSample, predict_distribution
from tests import oracle
from tests.helpers import CC_ERROR
from tests.test_losses import LOGITS

PRIOR = [1.0, 0.0, -1.0]
MEANS = [oracle.mean(row) for row in LOGITS]


@pytest.mark.parametrize("jit_compile", [False, True])
def test_every_step_draws_afresh_and_a_seed_repeats_them(jit_compile):
    def draws():
        model = keras.Sequential([keras.Input((3,)), CCSample(seed=1)])
        model.compile(jit_compile=jit_compile)
        return model.predict(np.tile(LOGITS[1], (3200, 1)), verbose=0)

    first = draws()
    assert len(np.unique(first, axis=0)) == len(first)
    assert_allclose(first.mean(0), MEANS[1], atol=0.015)
    if not jit_compile:
        assert_array_equal(first, draws())


def test_the_mean_at_inference():
    layer = CCSample(mean_at_inference=True)
    assert_allclose(layer(LOGITS), MEANS, rtol=1e-5)
    assert np.abs(layer(LOGITS, training=True) - np.float32(MEANS)).max() > 0.01


def test_the_penalty_skips_masked_rows_and_absent_classes():
    layer = CCSample(0.5, PRIOR)
    layer(keras.layers.Masking()(LOGITS[None]))
    expected = np.mean([oracle.kl_divergence(row, PRIOR) for row in LOGITS[1:]])
    assert_allclose(layer.losses, [0.5 * expected], rtol=1e-5, atol=CC_ERROR)
    layer(np.float32([[3, -np.inf, 0]]))
    assert_allclose(
        layer.losses, [0.5 * oracle.kl_divergence([3, 0], [1, -1])], rtol=1e-5, atol=CC_ERROR
    )


def test_training_through_the_sample_finds_the_posterior():
    # With the loss -t . x and the KL to the prior, the optimum is prior + t.
    tilt, inputs = np.float32([0, 3, -1]), keras.Input((1,))
    model = keras.Model(inputs, CCSample(1.0, PRIOR)(CCHead(3)(inputs)))
    model.compile("adam", lambda t, x: -keras.ops.sum(t * x, -1), jit_compile=True)
    model.fit(np.zeros((12_800, 1)), np.tile(tilt, (12_800, 1)), verbose=0)
    found = predict_distribution(model, np.zeros((1, 1))).mean()[0]
    assert_allclose(found, oracle.mean(PRIOR + tilt), atol=0.01)


def test_a_masked_row_may_hold_anything():
    logits, layer = tf.constant([[[1, 0, -1], [np.nan] * 3]]), CCSample(1.0)
    with tf.GradientTape() as tape:
        tape.watch(logits)
        total = layer(logits, mask=tf.constant([[True, False]]))[0, 0, 0] + layer.losses[0]
    assert np.isfinite(tape.gradient(total, logits)).all()


def test_bad_arguments():
    for arguments, message in [
        ({"kl_weight": -1}, "kl_weight"),
        ({"prior_logits": [0, -np.inf, 0]}, "finite"),
        ({"prior_logits": [0, 0]}, "2 entries"),
        ({"sampler": "best"}, "auto"),
    ]:
        with pytest.raises(ValueError, match=message):
            CCSample(**arguments)(LOGITS)
