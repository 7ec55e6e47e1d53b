import keras
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from keras_cc import DistillationTrainer, SoftmaxCCLoss
from tests.distillation.logs import logs_of
from tests.distillation.models import X
from tests.helpers import BACKEND, CC_ERROR, array


def classifier():
    return keras.Sequential([keras.Input((4,)), keras.layers.Dense(5)])


def offline():
    trainer = DistillationTrainer(None, classifier())
    trainer.compile("adam", SoftmaxCCLoss())
    return trainer


@pytest.fixture(scope="module")
def targets():
    trainer = DistillationTrainer(classifier(), classifier(), temperature=2.0)
    return trainer.soft_targets(X, verbose=0), trainer.soft_targets(X, 2, batch_size=11, verbose=0)


class Batches(keras.utils.PyDataset):
    def __init__(self, stored):
        super().__init__()
        self.stored = stored

    def __len__(self):
        return 3

    def __getitem__(self, index):
        return keras.tree.map_structure(lambda v: v[11 * index : 11 * index + 11], (X, self.stored))


@pytest.mark.core
def test_the_top_values_stand_for_rows_with_an_even_rest(targets, tmp_path):
    dense, stored = targets
    assert_array_equal(stored["indices"], np.argsort(-dense)[:, :2])
    assert_allclose(stored["soft_targets"], -np.sort(-dense)[:, :2], rtol=1e-6)
    rows = np.tile((1 - stored["soft_targets"].sum(1, keepdims=True)) / 3, 5)
    np.put_along_axis(rows, stored["indices"], stored["soft_targets"], 1)
    trainer, forms = offline(), [(X, stored), (Batches(stored),)]
    if BACKEND == "tensorflow":
        import tensorflow as tf

        forms.append((tf.data.Dataset.from_tensor_slices((X, stored)).batch(11),))
    expected = array(SoftmaxCCLoss()(rows, trainer.student(X)))
    for data in forms:
        assert_allclose(logs_of(trainer, *data)["loss"], expected, rtol=1e-5, atol=CC_ERROR)
    trainer.fit(X, stored, 11, 3, verbose=0)
    trainer.save(tmp_path / "trainer.keras")
    assert (
        logs_of(keras.saving.load_model(tmp_path / "trainer.keras"), X, stored)["loss"] < expected
    )


@pytest.mark.core
@pytest.mark.parametrize(
    ("key", "row", "message"),
    [
        ("indices", [0, 5], "0 to K - 1"),
        ("indices", [-1, 2], "0 to K - 1"),
        ("indices", [1, 1], "differ"),
        ("soft_targets", [0.9, 0.8], "at most 1"),
    ],
)
def test_a_bad_row_is_an_error_unless_it_has_no_weight(targets, key, row, message):
    stored, trainer = {name: values.copy() for name, values in targets[1].items()}, offline()
    stored[key][-1] = row
    with pytest.raises(Exception, match=message):
        trainer.fit(Batches(stored), verbose=0)
    assert all(np.isfinite(weights).all() for weights in trainer.get_weights())
    if row == [0, 5]:
        assert np.isfinite(logs_of(trainer, X, stored, sample_weight=np.arange(33.0) < 32)["loss"])


def test_what_is_missing_is_named(targets):
    for call, message in [
        (lambda: offline().fit(X, verbose=0), "no teacher"),
        (lambda: offline().soft_targets(X), "no teacher"),
        (lambda: offline().fit(X, {"indices": targets[1]["indices"]}, verbose=0), "Pass both"),
        (
            lambda: offline().fit(X, {**targets[1], "soft_targets": targets[0]}, verbose=0),
            "same shape",
        ),
        (
            lambda: DistillationTrainer(classifier(), classifier()).soft_targets(X, 6),
            "at most K = 5",
        ),
        (lambda: DistillationTrainer(classifier(), classifier()).soft_targets(X, 0), "positive"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
