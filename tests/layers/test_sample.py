import keras
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from keras_cc import CCHead, CCMean, CCSample
from tests import oracle
from tests.helpers import BACKEND, CC_ERROR, array, grad, tensor
from tests.rows import LOGITS

pytestmark = [pytest.mark.core, pytest.mark.heavy]
PRIOR = [1.0, 0.0, -1.0]
MEANS = [oracle.mean(row) for row in LOGITS]


@pytest.mark.parametrize("jit_compile", [False, True] if BACKEND == "tensorflow" else ["auto"])
def test_every_step_draws_afresh_and_a_seed_repeats_them(jit_compile):
    def draws():
        model = keras.Sequential([keras.Input((3,)), CCSample(seed=1)])
        model.compile(jit_compile=jit_compile)
        return model.predict(np.tile(LOGITS[1], (3200, 1)), verbose=0)

    first = draws()
    assert len(np.unique(first, axis=0)) == len(first)
    assert_allclose(first.mean(0), MEANS[1], atol=0.015)
    if jit_compile is not True:
        assert_array_equal(first, draws())


def test_the_mean_at_inference():
    layer = CCSample(mean_at_inference=True)
    assert_allclose(layer(LOGITS), MEANS, rtol=1e-5)
    assert np.abs(array(layer(LOGITS, training=True)) - np.float32(MEANS)).max() > 0.01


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
    model.compile("adam", lambda t, x: -keras.ops.sum(t * x, -1), jit_compile=BACKEND != "torch")
    model.fit(np.zeros((12_800, 1)), np.tile(tilt, (12_800, 1)), verbose=0)
    actual = array(CCMean()(model.layers[1](np.zeros((1, 1)))))[0]
    assert_allclose(actual, oracle.mean(PRIOR + tilt), atol=0.01)


def test_a_masked_row_may_hold_anything():
    layer, mask = CCSample(1.0), tensor([[True, False]], "bool")
    gradient = grad(lambda x: layer(x, mask=mask)[0, 0, 0] + layer.losses[0])
    assert np.isfinite(array(gradient(tensor([[[1, 0, -1], [np.nan] * 3]])))).all()


def test_bad_arguments():
    for arguments, message in [
        ({"kl_weight": -1}, "kl_weight"),
        ({"prior_logits": [0, -np.inf, 0]}, "finite"),
        ({"prior_logits": [0, 0]}, "2 entries"),
        ({"sampler": "best"}, "auto"),
    ]:
        with pytest.raises(ValueError, match=message):
            CCSample(**arguments)(LOGITS)
