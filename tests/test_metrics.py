import keras
import numpy as np
import pytest
from numpy.testing import assert_allclose

from keras_cc import CCLoss, metrics
from tests import oracle
from tests.helpers import array
from tests.rows import COUNTS, LOGITS, SHARES

ERRORS = np.array([oracle.mean(row) for row in LOGITS]) - SHARES
FORMULAS = {
    metrics.MeanAbsoluteError: lambda w: np.average(np.abs(ERRORS).mean(1), weights=w),
    metrics.RootMeanSquaredError: lambda w: np.average((ERRORS**2).mean(1), weights=w) ** 0.5,
}
each_metric = pytest.mark.parametrize("metric", FORMULAS)


@each_metric
@pytest.mark.core
def test_batches_accumulate_with_weights_and_without_padding(metric):
    actual = metric()
    actual.update_state(COUNTS[:1], LOGITS[:1])
    actual.update_state(COUNTS[1:], LOGITS[1:], [[2], [0], [3]])
    actual.update_state([[0, 0, 0]], [[-np.inf] * 3])
    assert_allclose(array(actual.result()), FORMULAS[metric]([1, 2, 0, 3]), rtol=1e-5)


@each_metric
def test_sequences_on_another_axis(metric):
    y, x = (values.reshape(2, 2, 3).swapaxes(1, 2) for values in (COUNTS, LOGITS))
    actual = metric.from_config(metric(axis=1).get_config())(y, x, [1, 4])
    assert_allclose(array(actual), FORMULAS[metric]([1, 1, 4, 4]), rtol=1e-5)


@each_metric
def test_masks_in_a_model(metric):
    model = keras.Sequential([keras.Input((4, 3)), keras.layers.Masking()])
    model.compile(loss=CCLoss(), metrics=[metric()])
    actual = model.evaluate(LOGITS[None], SHARES[None], verbose=0)[1]
    assert_allclose(actual, FORMULAS[metric]([0, 1, 1, 1]), rtol=1e-5)


@each_metric
def test_bad_targets(metric):
    assert np.isnan(array(metric()([[-1, 1, 1]], LOGITS[:1])))
    with pytest.raises(ValueError, match="integer class labels"):
        metric()([0, 1, 2, 0], LOGITS)
