import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from keras_cc import ops
from tests.helpers import WIDEST, array

TOLERANCE = 1e-9 if WIDEST == "float64" else 3e-5


@st.composite
def logits(draw):
    """Small integers times a power of two: ties are common and shifts are exact."""
    size = draw(st.sampled_from([2, 5, 20]))
    values = draw(st.lists(st.integers(-40, 40), min_size=size, max_size=size))
    return np.array(values, WIDEST) * 2.0 ** draw(st.integers(-6, 10))


@given(logits(), st.integers(-10_000, 10_000))
def test_shift(x, shift):
    before, after = array(ops.log_normalizer(x)), array(ops.log_normalizer(x + shift))
    assert_allclose(after - shift, before, atol=TOLERANCE * (1 + abs(shift) + abs(before)))
    assert_allclose(array(ops.mean(x + shift)), array(ops.mean(x)), rtol=TOLERANCE)


@given(logits(), st.integers(0, 1000))
def test_permutation(x, seed):
    order = np.random.default_rng(seed).permutation(len(x))
    log_z = array(ops.log_normalizer(x))
    assert_allclose(array(ops.log_normalizer(x[order])), log_z, rtol=TOLERANCE, atol=TOLERANCE)
    assert_allclose(array(ops.mean(x[order])), array(ops.mean(x))[order], rtol=TOLERANCE)


@given(logits())
def test_mean_is_on_the_simplex(x):
    mean = array(ops.mean(x))
    assert ((mean > 0) & (mean <= 1)).all()
    assert_allclose(mean.sum(), 1, rtol=8 * np.finfo(WIDEST).eps)


@given(logits())
def test_covariance_is_positive_semidefinite(x):
    covariance = array(ops.covariance(x)).astype(float)
    scale = np.sqrt(np.diag(covariance))
    assert (covariance == covariance.T).all()
    assert np.linalg.eigvalsh(covariance / np.outer(scale, scale)).min() >= -TOLERANCE
    assert_allclose(scale**2, array(ops.variance(x)), rtol=TOLERANCE)


@given(logits())
def test_logits_from_mean_inverts_mean(x):
    mean = array(ops.mean(x))
    actual = array(ops.logits_from_mean(mean))
    assert_allclose(array(ops.mean(actual)), mean, rtol=TOLERANCE)
    assert_allclose(actual, x - x.max(), rtol=TOLERANCE, atol=TOLERANCE * len(x))
