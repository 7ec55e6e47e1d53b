"""With cross-entropy, the trainer does what Keras does for the student on the soft targets."""

import keras
import numpy as np
import pytest
from numpy.testing import assert_allclose

from keras_cc import DistillationTrainer
from tests.distillation import models
from tests.distillation.logs import logs_of
from tests.distillation.models import LABELS, X
from tests.helpers import BACKEND, CC_ERROR
from tests.support import ROOT, python

pytestmark = pytest.mark.slow
WEIGHTS = np.abs(X[:, 0]) * (np.arange(len(X)) % 4 > 0)
OWN = ("distillation_loss", "agreement", "teacher_kl")


def cross_entropy(**options):
    return keras.losses.CategoricalCrossentropy(from_logits=True, **options)


def classifier():
    keras.utils.set_random_seed(1)
    hidden = keras.layers.Dense(6, "tanh", kernel_regularizer="l2", activity_regularizer="l1")
    return keras.Sequential(
        [keras.Input((4,)), hidden, keras.layers.BatchNormalization(), keras.layers.Dense(3)]
    )


def core(*values, id):
    return pytest.param(*values, id=id, marks=pytest.mark.core)


# Each case gives the arguments of `compile`, and those of `fit` for some targets.
CASES = [
    core(
        lambda: {
            "metrics": ["accuracy", "mse"],
            "weighted_metrics": ["accuracy", keras.metrics.AUC(from_logits=True, name="auc")],
            "loss_weights": [0.1],
        },
        lambda y: {"sample_weight": WEIGHTS, "validation_data": [X, y, 2 * WEIGHTS]},
        id="weights",
    ),
    core(
        lambda: {"weighted_metrics": ["acc"], "loss": [cross_entropy(label_smoothing=0.1)]},
        lambda y: {"class_weight": {0: 3.0, 2: 0.5}, "validation_split": 1 / 3},
        id="class weights",
    ),
    pytest.param(
        lambda: {
            "loss": cross_entropy(reduction="sum"),
            "steps_per_execution": 2,
            "loss_weights": 0.5,
        },
        lambda y: {"sample_weight": WEIGHTS, "validation_split": 1 / 3, "validation_freq": 2},
        id="steps",
    ),
    pytest.param(
        lambda: {
            "optimizer": keras.optimizers.SGD(0.1, clipnorm=0.1, use_ema=True),
            "run_eagerly": True,
        },
        lambda y: {
            "initial_epoch": 1,
            "steps_per_epoch": 2,
            "validation_data": (X, y),
            "validation_steps": 1,
        },
        id="optimizer",
    ),
]


@pytest.mark.parametrize(("compile", "fit"), CASES)
def test_the_same_logs_and_weights(compile, fit):
    teacher, results = models.teacher(), []
    plain, trainer = classifier(), DistillationTrainer(teacher, classifier(), 2.0)
    for model, y in (plain, models.soft(teacher, 2.0)), (trainer, None):
        model.compile(**{"optimizer": "sgd", "loss": cross_entropy(), **compile()})
        logs = model.fit(X, y, 11, 2, shuffle=False, verbose=0, **fit(y)).history
        results.append({name: v for name, v in logs.items() if not name.endswith(OWN)})
    assert results[1].keys() == results[0].keys()
    for name, values in results[0].items():
        assert_allclose(results[1][name], values, rtol=1e-4, atol=CC_ERROR, err_msg=name)
    for actual, expected in zip(trainer.student.get_weights(), plain.get_weights(), strict=True):
        assert_allclose(actual, expected, atol=1e-5)


@pytest.mark.core
def test_metrics_follow_labels_as_they_come_and_go():
    student = classifier()
    trainer = DistillationTrainer(models.teacher(), student)
    names = ["accuracy", "sparse_categorical_accuracy", "categorical_accuracy"]
    trainer.compile(keras.optimizers.SGD(0.0), cross_entropy(), metrics=names)
    own = student.predict(X, verbose=0).argmax(1)
    for y, expected in (
        (None, models.soft(trainer.teacher).argmax(1)),
        (own, own),
        (np.eye(3)[LABELS], LABELS),
    ):
        logs = logs_of(trainer, X, y, batch_size=33)
        assert_allclose([logs[name] for name in names], np.mean(own == expected), rtol=1e-6)


def test_each_kind_of_target_has_its_own_weights():
    trainer = DistillationTrainer(models.teacher(), classifier(), hard_weight=0.25)
    trainer.compile(loss=cross_entropy())
    soft, logits = models.soft(trainer.teacher), trainer.student.predict(X, verbose=0)
    unweighted = logs_of(trainer, X, LABELS, batch_size=33)["loss"]
    change = 0.75 * (cross_entropy()(soft, logits, WEIGHTS - 1)) - 0.25 * cross_entropy()(
        np.eye(3)[LABELS], logits
    )
    weights = {"soft_targets": WEIGHTS, "labels": 0 * WEIGHTS}
    for y in LABELS, {"soft_targets": soft, "labels": LABELS - 100}:
        actual = logs_of(trainer, X, y, sample_weight=weights, batch_size=33)["loss"]
        assert_allclose(actual, unweighted + float(change), rtol=1e-5)
    with pytest.raises(ValueError, match="no such data"):
        logs_of(trainer, X, sample_weight=weights)
    with pytest.raises(ValueError, match="one loss weight"):
        trainer.compile(loss_weights=[1.0, 2.0])


def test_single_batches():
    teacher = models.teacher()
    plain, trainer = classifier(), DistillationTrainer(teacher, classifier())
    logs = []
    for model, y in (plain, models.soft(teacher)), (trainer, None):
        model.compile("sgd", cross_entropy())
        model.train_on_batch(X, y, class_weight={1: 4.0})
        logs.append(model.test_on_batch(X, y, WEIGHTS, return_dict=True)["loss"])
    assert_allclose(*logs, rtol=1e-5, atol=CC_ERROR)


@pytest.mark.core
def test_callbacks_know_which_way_is_better(tmp_path):
    trainer = DistillationTrainer(models.teacher(), classifier())
    trainer.compile(keras.optimizers.Adam(0.05), cross_entropy())
    best = {"agreement": max, "val_distillation_loss": min, "val_teacher_kl": min}
    callbacks = [keras.callbacks.EarlyStopping(monitor, patience=9) for monitor in best] + [
        keras.callbacks.ModelCheckpoint(tmp_path / "best.keras", monitor, save_best_only=True)
        for monitor in best
    ]
    history = trainer.fit(X, None, 33, 4, 0, callbacks, validation_data=(X,)).history
    for callback in callbacks:
        values = history[callback.monitor]
        assert len(set(values)) > 1
        assert callback.best == best[callback.monitor](values)


DDP = """
import sys, keras, numpy as np, torch
from keras_cc import DistillationTrainer
from tests.distillation import models
rank, size, folder = int(sys.argv[1]), int(sys.argv[2]), sys.argv[3]
if size > 1:
    store = f"file://{folder}/store"
    torch.distributed.init_process_group("gloo", store, rank=rank, world_size=size)
keras.utils.set_random_seed(0)
trainer = DistillationTrainer(models.teacher(), models.student())
trainer.compile("sgd")
trainer.fit(models.X[:32][rank::size], batch_size=8 // size, epochs=2, shuffle=False, verbose=0)
assert all(weight.value.requires_grad for weight in trainer.teacher.trainable_weights)
weights = np.concatenate([w.ravel() for w in trainer.student.get_weights()])
np.save(f"{folder}/{rank}-{size}.npy", weights)
"""


@pytest.mark.core
@pytest.mark.skipif(BACKEND != "torch", reason="needs PyTorch")
def test_two_ddp_processes_reach_the_weights_of_one(tmp_path):
    from concurrent.futures import ThreadPoolExecutor

    def work(place):
        python("-c", DDP, *place, tmp_path, cwd=ROOT, GLOO_SOCKET_IFNAME="lo")
        return np.load(tmp_path / "{}-{}.npy".format(*place))

    first, second, alone = ThreadPoolExecutor(3).map(work, [(0, 2), (1, 2), (0, 1)])
    assert_allclose([first, second], [alone, alone], atol=1e-6)
