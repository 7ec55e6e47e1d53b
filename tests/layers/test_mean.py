import keras
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from keras_cc import CCMean, ops
from tests import oracle
from tests.helpers import HAS_FLOAT64, array
from tests.rows import LOGITS

MEANS = [oracle.mean(row) for row in LOGITS]


@pytest.mark.core
def test_logits_and_probabilities():
    assert_allclose(array(CCMean()(LOGITS)), MEANS, rtol=1e-5)
    probs = np.exp(LOGITS[:2])
    assert_allclose(array(CCMean(from_logits=False)(probs)), MEANS[:2], rtol=1e-5)


def test_label_smoothing_is_undone():
    smoothed = 0.7 * np.float32([[0.9, 0.1, 0, 0]]) + np.float32([0.1, 0.1, 0.1, 0])
    actual = CCMean(label_smoothing=0.3)(ops.logits_from_mean(smoothed))
    assert_allclose(array(actual), [[0.9, 0.1, 0, 0]], atol=1e-5)


def test_masks_pass_through():
    inputs = keras.Input((4, 3))
    pooled = keras.layers.GlobalAveragePooling1D()(CCMean()(keras.layers.Masking()(inputs)))
    actual = keras.Model(inputs, pooled).predict(LOGITS[None], verbose=0)
    assert_allclose(actual[0], np.mean(MEANS[1:], 0), rtol=1e-5)


@pytest.mark.core
def test_float64_is_kept_or_refused():
    if HAS_FLOAT64:
        assert_allclose(array(CCMean()(LOGITS.astype(float))), MEANS, rtol=1e-10)
        assert_array_equal(array(CCMean(dtype="float64")(LOGITS)).dtype, "float64")
    else:
        with pytest.raises(ValueError, match="float64"):
            CCMean(dtype="float64")


def test_one_class():
    with pytest.raises(ValueError, match="K >= 2"):
        CCMean()(keras.Input((1,)))
