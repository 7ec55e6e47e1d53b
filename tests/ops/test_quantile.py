"""tests/distribution/test_tilted.py also compares it with the exact marginals."""

import keras
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from keras_cc import ops
from tests.helpers import array

pytestmark = [pytest.mark.core, pytest.mark.heavy]
LEVELS = np.float32([0.01, 0.3, 0.95])[:, None, None]


@pytest.mark.parametrize("size", [3, 14])
@pytest.mark.numerics
def test_at_equal_logits_it_is_the_beta_quantile(size):
    alpha = np.float32(10 ** np.random.default_rng(0).uniform(-3, [[0], [2], [7]] * 9, (27, size)))
    actual = np.float64(array(ops.quantile(0 * alpha, LEVELS, alpha)))
    beta = stats.beta(alpha, np.float64(alpha).sum(1, keepdims=True) - alpha)
    assert (beta.cdf(actual * (1 - 3e-7) - 1e-37) < LEVELS + 0.004).all()
    assert (beta.cdf(actual * (1 + 3e-7) + 1e-37) > LEVELS - 0.004).all()


@pytest.mark.numerics
def test_the_cc_with_an_absent_class_is_a_truncated_exponential():
    slopes = np.float32([-300, -2, 0.5, 40])[:, None]
    actual = array(ops.quantile(np.hstack([slopes, 0 * slopes, slopes - np.inf]), LEVELS))
    cdf = np.expm1(np.float64(slopes) * actual[..., :1]) / np.expm1(np.float64(slopes))
    assert_allclose(cdf, LEVELS + 0 * cdf, atol=0.004)
    assert_array_equal(actual[..., 2], 0)


@pytest.mark.numerics
def test_ends_constant_shares_and_bad_input():
    logits = np.float32([[0, 1, 2], [0, -np.inf, -np.inf], [0, np.nan, 1]])
    expected = [[[p] * 3, [1, 0, 0], [np.nan] * 3] for p in (0, 1)]
    assert_array_equal(array(ops.quantile(logits, [[[0.0]], [[1.0]]])), expected)
    assert array(ops.quantile(logits[:0], 0.5)).shape == (0, 3)
    for arguments, message in [
        ((95,), r"in \[0, 1\]"),
        (([0.1, 0.9],), "broadcast"),
        ((0.5, 1e8), "1e7"),
    ]:
        with pytest.raises(ValueError, match=message):
            ops.quantile(logits, *arguments)


def test_in_a_model_and_whatever_the_other_rows():
    logits = np.float32(9 * np.random.default_rng(0).normal(size=(700, 3)))
    inputs = keras.Input((3,))
    model = keras.Model(inputs, ops.quantile(inputs, 0.9, 2.0))
    expected = array(ops.quantile(logits, 0.9, 2.0))[-4:]
    assert_allclose(model.predict(logits[-4:], verbose=0), expected, rtol=1e-4)
