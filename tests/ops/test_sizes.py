"""The kernel changes its form with K. These sizes lie on both sides of each change."""

import functools
import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

from keras_cc import cc_loss, ops
from tests import oracle
from tests.helpers import CC_ERROR, array, grad, tensor

pytestmark = pytest.mark.numerics

# The direct product ends at 16 and the narrow layout at 32. Slices begin at 48, and
# a prime K leaves some classes outside them.
SIZES = [pytest.param(16, marks=pytest.mark.core), 17, 32, 33, 48]
SIZES += [pytest.param(53, marks=pytest.mark.core), 1009]
FACE = 16


@functools.cache
def exact_face():
    rows = oracle.cases(FACE)
    return rows, [oracle.log_normalizer(row) for row in rows], [oracle.mean(row) for row in rows]


def problem(size):
    """Logits with their log Z and mean: each regime on a face, and then a full flat row."""
    rows, log_z, means = exact_face()
    places = np.linspace(0, size - 1, FACE).round().astype(int)
    logits, mean = np.full((len(rows) + 1, size), -np.inf), np.zeros((len(rows) + 1, size))
    logits[:-1, places], mean[:-1, places] = rows, means
    logits[-1], mean[-1] = 0, 1 / size
    return logits, np.append(log_z, -math.lgamma(size)), mean


@pytest.mark.parametrize("size", SIZES)
def test_the_loss_and_its_gradient(size):
    logits, log_z, mean = problem(size)
    counts = np.where(mean > 0, 1 + np.arange(size) % 7, 0)
    shares = counts / counts.sum(1, keepdims=True)
    expected = log_z - (shares * np.where(mean > 0, logits, 0)).sum(1)
    assert_allclose(array(cc_loss(counts, tensor(logits))), expected, rtol=1e-5, atol=CC_ERROR)
    actual = array(grad(lambda x: cc_loss(counts, x))(tensor(logits)))
    assert (np.abs(actual - (mean - shares)) <= 1e-5 * np.maximum(mean, shares)).all()


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("bad", [-0.5, np.nan, np.inf])
def test_a_bad_target_is_found_at_either_end(size, bad):
    logits = tensor(problem(size)[0])
    for place in 0, -1:
        counts = np.where(np.isfinite(array(logits)), 1.0, 0.0)
        counts[-1, place] = bad
        with pytest.raises(ValueError, match="negative, infinite or NaN"):
            cc_loss(counts, logits)


def test_second_moments_in_slices():
    logits = problem(53)[0][3]
    present = np.isfinite(logits)
    expected = [oracle.central_moment(logits[present], j, 2) for j in range(FACE)]
    assert_allclose(array(ops.variance(tensor(logits)))[present], expected, rtol=3e-5)


def test_the_direct_product_against_mpmath_on_random_rows():
    rng = np.random.default_rng(5)
    count = 60
    # One cluster at the top and one below it, at gaps around the contour's own size.
    far = np.arange(FACE) >= rng.integers(1, FACE, (count, 1))
    spread = 10 ** rng.uniform(-2, 1, (count, 1)) * rng.normal(size=(count, FACE))
    rows = np.float32(spread - far * 10 ** rng.uniform(0, 2, (count, 1)))
    log_z = [oracle.log_normalizer(row) for row in rows]
    assert_allclose(array(ops.log_normalizer(rows)), log_z, rtol=3e-6, atol=3e-6)
    ends = [[float(oracle.moment(row, j)) for j in (0, FACE - 1)] for row in rows]
    assert_allclose(array(ops.mean(rows))[:, [0, -1]], ends, rtol=3e-6)
