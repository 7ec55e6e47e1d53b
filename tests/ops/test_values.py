import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from keras_cc import ops
from tests import oracle
from tests.helpers import CC_ERROR, DTYPES, WIDEST, array, assert_same_covariance, tensor
from tests.support import exact_values

pytestmark = pytest.mark.numerics


def assert_matches(logits, log_z, mean, dtype):
    tolerance = 1e-10 if dtype == "float64" else 1e-5 if logits.shape[-1] <= 100 else 2e-5
    logits = tensor(logits, dtype)
    error = np.abs(array(ops.log_normalizer(logits)) - log_z) / np.maximum(1, np.abs(log_z))
    assert error.max() <= tolerance
    assert_allclose(array(ops.mean(logits)), mean, rtol=tolerance)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("size", [2, 3, 5, 20])
def test_against_mpmath(size, dtype):
    rows = oracle.cases(size)
    log_z = [oracle.log_normalizer(row) for row in rows]
    assert_matches(rows, log_z, [oracle.mean(row) for row in rows], dtype)


@pytest.mark.parametrize("dtype", DTYPES)
def test_reference_cases(dtype):
    reference = exact_values()
    cases = [(case["logits"], case["log_z"], case["mean"]) for case in reference["dense"]]
    for case in reference["two_levels"]:
        top = np.arange(case["size"]) < case["top"]
        mean = np.where(top, case["mean_top"], case["mean_rest"])
        cases.append((np.where(top, 0, -case["gap"]), case["log_z"], mean))
    for size in {len(case[0]) for case in cases}:
        columns = zip(*(case for case in cases if len(case[0]) == size), strict=True)
        assert_matches(*map(np.array, columns), dtype)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("size", [100, 70_001])
@pytest.mark.core
def test_evenly_spaced_logits(size, dtype):
    steps = np.array([0.0, 2.0**-10, 1.0, 64.0])
    per_step = np.array([0.0] + [math.log(math.expm1(h) / h) for h in steps[1:]])
    log_z = (size - 1) * per_step - math.lgamma(size)
    actual = array(ops.log_normalizer(tensor(steps[:, None] * np.arange(size), dtype)))
    assert_allclose(actual, log_z, rtol=1e-10 if dtype == "float64" else 1e-5)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("size", [2, 5])
def test_second_moments_against_mpmath(size, dtype):
    rows = oracle.cases(size)
    expected = np.array([oracle.covariance(row) for row in rows])
    rtol = 1e-9 if dtype == "float64" else 3e-5
    assert_same_covariance(array(ops.covariance(tensor(rows, dtype))), expected, rtol)
    variance = array(ops.variance(tensor(rows, dtype)))
    assert_allclose(variance, np.einsum("rkk->rk", expected), rtol=rtol)


@pytest.mark.parametrize("size", [20, 70_001])
def test_uniform_variance(size):
    expected = (size - 1) / (size**2 * (size + 1))
    assert_allclose(array(ops.variance(np.zeros(size, "float32"))), expected, rtol=2e-5)


def test_uniform_covariance():
    expected = (20 * np.eye(20) - 1) / (20**2 * 21)
    assert_allclose(array(ops.covariance(np.zeros(20, "float32"))), expected, rtol=2e-5)


@pytest.mark.parametrize("size", [5, 20])
def test_absent_classes_leave_the_distribution_on_a_face(size):
    face, present = [0.5, -3.0, 2.0], [0, 2, 4]
    logits = np.full(size, -np.inf, "float32")
    logits[present] = face
    mean, covariance = np.zeros(size), np.zeros((size, size))
    mean[present], covariance[np.ix_(present, present)] = oracle.mean(face), oracle.covariance(face)
    assert_allclose(array(ops.log_normalizer(logits)), oracle.log_normalizer(face), atol=1e-5)
    assert_allclose(array(ops.mean(logits)), mean, rtol=1e-5)
    assert_allclose(array(ops.covariance(logits)), covariance, rtol=3e-5)
    assert_allclose(array(ops.variance(logits)), np.diag(covariance), rtol=3e-5)


def test_a_single_present_class_is_a_point_mass():
    logits = tensor([-np.inf, 3.0, -np.inf])
    assert_allclose(array(ops.log_normalizer(logits)), 3.0, rtol=1e-6, atol=CC_ERROR)
    assert_array_equal(array(ops.mean(logits)), [0, 1, 0])
    assert_array_equal(array(ops.variance(logits)), 0)


@pytest.mark.parametrize("function", [ops.log_normalizer, ops.mean, ops.variance, ops.covariance])
@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("size", [5, 20])
def test_a_bad_logit_spoils_its_own_row_only(function, bad, size):
    clean = oracle.cases(size)
    spoiled = clean.copy()
    spoiled[3, 1] = bad
    actual, expected = array(function(spoiled)), array(function(clean))
    assert np.isnan(actual[3]).all()
    assert_array_equal(np.delete(actual, 3, 0), np.delete(expected, 3, 0))


def test_huge_gaps():
    logits = tensor([0.0, -1e20, -1e30], WIDEST)
    assert_allclose(array(ops.log_normalizer(logits)), -50 * math.log(10), rtol=1e-6, atol=CC_ERROR)
    assert_allclose(array(ops.mean(logits)), [1, 1e-20, 1e-30], rtol=1e-5)
