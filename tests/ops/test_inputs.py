import keras
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from keras_cc import ops
from tests import oracle
from tests.helpers import HAS_FLOAT64, array, tensor

TAILS = {
    ops.log_normalizer: (),
    ops.mean: (3,),
    ops.variance: (3,),
    ops.covariance: (3, 3),
    ops.logits_from_mean: (3,),
    ops.logits_from_eta: (4,),
}


@pytest.mark.parametrize("function", TAILS)
@pytest.mark.parametrize("batch", [(), (0,), (2, 0), (2, 1, 4)])
def test_batch_shapes(function, batch):
    x = np.random.default_rng(0).uniform(1, 2, (*batch, 3)).astype("float32")
    actual = array(function(x))
    assert actual.shape == batch + TAILS[function]
    for index in np.ndindex(batch):
        assert_allclose(actual[index], array(function(x[index])), rtol=1e-5)


@pytest.mark.parametrize("function", TAILS)
def test_functional_models_take_the_ops(function, tmp_path):
    inputs, x = keras.Input((3,)), np.float32([[1, 2, 4]])
    model = keras.Model(inputs, function(inputs))
    assert model.output_shape == (None, *TAILS[function])
    model.save(tmp_path / "model.keras")
    actual = keras.saving.load_model(tmp_path / "model.keras")(x)
    assert_allclose(array(actual), array(function(x)))


@pytest.mark.parametrize("dtype", ["float16", "bfloat16", "int32"])
def test_coarse_inputs_are_computed_in_float32(dtype):
    actual = array(ops.mean(keras.ops.cast(tensor([0, -2, 8]), dtype)))
    assert actual.dtype == "float32"
    assert_allclose(actual, oracle.mean([0, -2, 8]), rtol=1e-5)


@pytest.mark.core
def test_float64_is_kept_or_refused():
    if HAS_FLOAT64:
        assert array(ops.mean(np.zeros(3))).dtype == "float64"
    else:
        with pytest.raises(ValueError, match=r"float64.*set_x64_mode"):
            ops.mean(np.zeros(3))


@pytest.mark.parametrize("logits", [1.0, [1.0], [[1.0], [2.0]]])
def test_fewer_than_two_classes(logits):
    with pytest.raises(ValueError, match="K >= 2"):
        ops.log_normalizer(logits)


@pytest.mark.parametrize("mean", [[0.0, 0.0, 0.0], [-0.1, 0.5, 0.6], [np.nan, 0.5, 0.5]])
def test_a_mean_off_the_simplex(mean):
    with pytest.raises(ValueError, match="non-negative, with a positive sum"):
        ops.logits_from_mean(mean)


def test_logits_from_counts_with_a_zero():
    logits = array(ops.logits_from_mean([30, 0, 10]))
    assert logits[1] == -np.inf
    assert_allclose(oracle.mean(logits[[0, 2]]), [0.75, 0.25], rtol=1e-5)
    assert_array_equal(array(ops.logits_from_mean([0, 5, 0])), [-np.inf, 0, -np.inf])


def test_a_huge_covariance_is_refused():
    with pytest.raises(ValueError, match=r"2\*\*28 entries.*variance"):
        ops.covariance(np.zeros(100_000, "float32"))
