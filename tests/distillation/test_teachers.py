"""Every form of teacher, of output and of label gives the right soft targets."""

import warnings

import keras
import numpy as np
import pytest
from keras import layers
from numpy.testing import assert_allclose
from scipy.special import expit, softmax

from keras_cc import CCHead, CCLoss, CCMean, DistillationTrainer, SoftmaxCCLoss, metrics
from tests import oracle
from tests.distillation import models
from tests.distillation.logs import logs_of
from tests.distillation.models import LABELS, ONE_BATCH, X
from tests.distillation.teachers import Normalized, network
from tests.helpers import CC_ERROR


def averaged():
    inputs = keras.Input((4,))
    return keras.Model(inputs, layers.Average()([layers.Dense(3, "softmax")(inputs) for _ in "ab"]))


SHARES = {
    "softmax": lambda: network(layers.Dense(3, "softmax"), layers.Dropout(0.5)),
    "averaged": averaged,
    "nested mean": lambda: network(layers.Rescaling(1.0), network(CCHead(3), CCMean())),
    "no graph": Normalized,
}


@pytest.mark.core
@pytest.mark.parametrize("name", SHARES)
def test_a_teacher_of_shares_is_not_read_as_logits(name):
    trainer = DistillationTrainer(SHARES[name](), models.student())
    with pytest.warns(UserWarning, match="teacher_from_logits=False"):
        actual = trainer.soft_targets(X, verbose=0)
    assert_allclose(actual, trainer.teacher.predict(X, verbose=0), rtol=1e-5, atol=1e-7)


def test_the_first_batch_of_a_generator_is_not_lost():
    trainer = DistillationTrainer(Normalized(), models.student())
    trainer.compile()
    with pytest.warns(UserWarning, match="teacher_from_logits=False"):
        actual = logs_of(trainer, ((X[start : start + 11],) for start in (0, 11, 22)))
    assert actual == pytest.approx(logs_of(trainer, X), rel=1e-5, abs=CC_ERROR)


def test_a_stated_meaning_is_followed():
    teacher = averaged()
    with pytest.warns(UserWarning, match="takes their softmax"):
        actual = DistillationTrainer(teacher, models.student(), 1, 0, True).soft_targets(
            X, **ONE_BATCH
        )
    assert_allclose(actual, models.soft(teacher), rtol=1e-5)
    with warnings.catch_warnings(record=True) as caught:
        DistillationTrainer(teacher, models.student(), 1, 0, False).soft_targets(X, **ONE_BATCH)
    assert not [warning for warning in caught if "teacher" in str(warning.message)]


def test_a_teacher_with_a_cc_head_stands_for_its_mean():
    teacher = models.student()
    with pytest.warns(UserWarning, match="whose mean"):
        actual = DistillationTrainer(teacher, models.student()).soft_targets(X[:3], verbose=0)
    assert_allclose(actual, [oracle.mean(row) for row in teacher.predict(X[:3], verbose=0)], 1e-5)


@pytest.mark.filterwarnings("ignore:The teacher")
@pytest.mark.parametrize("activation", ["sigmoid", None])
def test_one_unit_is_two_classes(activation):
    teacher = network(layers.Dense(1, activation))
    trainer = DistillationTrainer(teacher, models.student(2), temperature=2.0)
    second = expit(X @ teacher.get_weights()[0] / 2)
    assert_allclose(
        trainer.soft_targets(X, **ONE_BATCH), np.hstack([1 - second, second]), rtol=1e-4
    )


@pytest.mark.core
def test_several_teachers_are_averaged_and_saved(tmp_path):
    teachers = [models.teacher(), models.teacher()]
    trainer = DistillationTrainer(teachers, models.student(), 2.0, ignore_class=-100)
    trainer.compile(metrics=["accuracy", metrics.MeanAbsoluteError()], loss_weights=0.5)
    trainer.fit(X, LABELS, **ONE_BATCH)
    trainer.save(tmp_path / "trainer.keras")
    loaded = keras.saving.load_model(tmp_path / "trainer.keras")
    expected = np.mean([models.soft(teacher, 2.0) for teacher in teachers], 0)
    assert_allclose(loaded.soft_targets(X, **ONE_BATCH), expected, rtol=1e-5)
    assert logs_of(loaded, X, LABELS, batch_size=33) == pytest.approx(
        logs_of(trainer, X, LABELS, batch_size=33)
    )
    bare = keras.saving.load_model(tmp_path / "trainer.keras", compile=False)
    assert bare.export_student().layers[-1].label_smoothing == pytest.approx(0.03)


class InADict(keras.Model):
    def __init__(self):
        super().__init__()
        self.head = CCHead(3)

    def call(self, x):
        return {"out": self.head(x)}


@pytest.mark.parametrize("wrap", [lambda x: [x], lambda x: {"out": x}, None])
def test_one_output_in_a_container(wrap):
    def model(last):
        inputs = keras.Input((4,))
        return keras.Model(inputs, (wrap or (lambda x: [x]))(last(inputs)))

    trainer = DistillationTrainer(
        model(layers.Dense(3)), model(CCHead(3)) if wrap else InADict(), 1, 0.5
    )
    trainer.compile()
    trainer.fit(X, (wrap or (lambda x: x))(LABELS), sample_weight=[np.abs(X[:, 0])], **ONE_BATCH)
    (logits,) = keras.tree.flatten(trainer.predict(X, **ONE_BATCH))
    expected = keras.ops.convert_to_numpy(CCMean(label_smoothing=0.03)(logits))
    assert_allclose(trainer.export_student().predict(X, **ONE_BATCH), expected, rtol=1e-5)


@pytest.mark.parametrize(
    "loss",
    [CCLoss, SoftmaxCCLoss, lambda axis: keras.losses.CategoricalCrossentropy(True, 0.1, axis)],
)
def test_classes_on_another_axis(loss):
    x, labels, results = X[:32].reshape(4, 8, 4), LABELS[:32].reshape(4, 8), []
    for axis, tail in (-1, []), (1, [layers.Permute((2, 1))]):
        teacher, student = (
            keras.Sequential(
                [
                    keras.Input((8, 4)),
                    layers.Dense(3, kernel_initializer=keras.initializers.HeNormal(seed)),
                    *tail,
                ]
            )
            for seed in (1, 2)
        )
        trainer = DistillationTrainer(teacher, student, hard_weight=0.3, ignore_class=2)
        trainer.compile("adam", loss(axis=axis), metrics=["accuracy", metrics.MeanAbsoluteError()])
        stored = trainer.soft_targets(x, top_k=2, verbose=0)
        arrays = stored["soft_targets"], trainer.export_student().predict(x, verbose=0)
        logs = logs_of(trainer, x, labels), logs_of(trainer, x, {**stored, "labels": labels})
        results.append(
            [*(np.moveaxis(a, axis, -1) for a in arrays), *([*one.values()] for one in logs)]
        )
    for actual, expected in zip(*results, strict=True):
        assert_allclose(actual, expected, rtol=1e-5, atol=1e-6)


@pytest.mark.core
def test_ignored_positions_might_as_well_not_be_there():
    x, labels = X[:30].reshape(5, 6, 4), LABELS[:30].reshape(5, 6).copy()
    labels[:, 4:] = -100
    teacher, student = (
        keras.Sequential([keras.Input((None, 4)), last]) for last in (layers.Dense(3), CCHead(3))
    )
    trainer = DistillationTrainer(teacher, student, hard_weight=0.5, ignore_class=-100)
    iou = keras.metrics.MeanIoU(3, sparse_y_pred=False)
    trainer.compile(
        metrics=["accuracy", iou, metrics.MeanAbsoluteError()], weighted_metrics=["acc"]
    )
    expected = logs_of(trainer, x[:, :4], labels[:, :4])
    assert logs_of(trainer, x, labels) == pytest.approx(expected, rel=1e-5, abs=CC_ERROR)
    soft = np.where(labels[..., None] < 0, np.nan, softmax(teacher.predict(x, verbose=0), -1))
    logs = trainer.fit(
        x, {"soft_targets": soft, "labels": labels}, shuffle=False, verbose=0
    ).history
    assert {name: v[0] for name, v in logs.items()} == pytest.approx(
        expected, rel=1e-5, abs=CC_ERROR
    )
    assert all(np.isfinite(weights).all() for weights in student.get_weights())


@pytest.mark.core
def test_a_student_that_ends_in_shares_is_warned_about():
    trainer = DistillationTrainer(models.teacher(), averaged())
    with pytest.warns(UserWarning, match="student ends in a softmax"):
        trainer.compile("adam", SoftmaxCCLoss())
    with pytest.raises(ValueError, match="a list of them, or None"):
        DistillationTrainer("teacher.keras", models.student())
