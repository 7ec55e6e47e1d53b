"""The habits that people bring from keras.io and from Transformers."""

import warnings

import keras
import numpy as np
import pytest
from keras import layers
from numpy.testing import assert_allclose
from scipy.special import log_softmax, rel_entr, softmax

from keras_cc import CCHead, CCLoss, DistillationTrainer, SoftmaxCCLoss, TiltedDirichletHead
from tests.distillation import models
from tests.distillation.models import LABELS, ONE_BATCH, X
from tests.helpers import BACKEND, array
from tests.support import silence

pytestmark = pytest.mark.core
ON_LOGITS = keras.losses.CategoricalCrossentropy(from_logits=True)


def linear(activation=None):
    return keras.Sequential([keras.Input((4,)), layers.Dense(3, activation)])


@keras.saving.register_keras_serializable("tests")
class Opaque(keras.Model):
    """It shows nothing of its outputs."""

    def __init__(self, activation=None, **kwargs):
        super().__init__(**kwargs)
        self.dense, self.activation = layers.Dense(3), activation

    def build(self, shape):
        self.dense.build(shape)

    def call(self, x):
        return 1 * keras.activations.get(self.activation)(self.dense(x))

    def get_config(self):
        return {"activation": self.activation}


def logs_of(trainer, *data, **options):
    return trainer.evaluate(*data, return_dict=True, **ONE_BATCH, **options)


def cross_entropy(shares, logits):
    return -(shares * log_softmax(logits, -1)).sum(-1).mean()


@pytest.mark.parametrize("make", [linear, Opaque])
def test_the_recipe_of_keras_io_works_as_written(make, tmp_path):
    teacher, student = linear(), make()
    trainer = DistillationTrainer(teacher, student, temperature=3.0, hard_weight=0.1)
    trainer.compile("adam", keras.losses.KLDivergence())
    with silence():
        logs = logs_of(trainer, X, LABELS)
    logits = array(student(X))
    divergence = rel_entr(models.soft(teacher, 3), softmax(logits / 3, 1)).sum(1).mean()
    expected = 0.1 * cross_entropy(np.eye(3)[LABELS], logits) + 0.9 * 9 * divergence
    assert_allclose([logs["loss"], logs["teacher_kl"]], [expected, divergence], rtol=1e-4)
    trainer.save(tmp_path / "trainer.keras")
    for model in trainer, keras.saving.load_model(tmp_path / "trainer.keras"):
        assert_allclose(array(model.export_student()(X)), softmax(logits, 1), rtol=1e-5)


def test_a_loss_for_probabilities_gets_a_heads_mean_and_keeps_the_mask():
    tokens = np.int32([[1, 2, 0], [2, 0, 0]])
    teacher = keras.Sequential([keras.Input((3,), dtype="int32"), layers.Embedding(3, 3)])
    embedding = layers.Embedding(3, 4, mask_zero=True)
    head = CCHead(3, kernel_initializer="glorot_uniform")
    student = keras.Sequential([keras.Input((3,), dtype="int32"), embedding, head])
    trainer = DistillationTrainer(teacher, student, teacher_from_logits=True)
    trainer.compile("adam", "kld")
    shares = array(trainer.export_student()(tokens))
    expected = rel_entr(softmax(array(teacher(tokens)), -1), shares).sum(-1)[tokens > 0].mean()
    assert_allclose(shares.sum(-1), 1, rtol=1e-5)
    assert_allclose(logs_of(trainer, tokens)["loss"], expected, rtol=2e-3)


@pytest.mark.parametrize("make", [lambda: linear("sigmoid"), lambda: Opaque("softplus")])
def test_an_export_sums_to_one_even_if_the_student_does_not(make):
    trainer = DistillationTrainer(linear(), make())
    with pytest.warns(UserWarning, match="do not sum to 1"):  # noqa: PT031
        trainer.compile("adam", "categorical_crossentropy")
        logs_of(trainer, X)
    assert_allclose(array(trainer.export_student()(X)).sum(1), 1, rtol=1e-5)


def test_a_binary_loss_for_probabilities_objects_to_logits():
    with pytest.warns(UserWarning, match="from_logits=True"):
        DistillationTrainer(linear(), linear()).compile("adam", keras.losses.BinaryCrossentropy())


def test_a_schedule_reaches_each_step_without_compiling():
    teacher, student, traces, losses = linear(), linear(), [], []

    def loss(y_true, y_pred):
        traces.append(1)
        return keras.losses.categorical_crossentropy(y_true, y_pred, from_logits=True)

    trainer = DistillationTrainer(teacher, student)
    trainer.compile(keras.optimizers.SGD(0.0), loss)
    schedule, counts = [(1.0, 0.0), (2.0, 0.0), (3.0, 0.2), (8.0, 0.9), (0.5, 0.0), (2, 1)], []

    def change(epoch, logs):
        trainer.temperature, trainer.hard_weight = schedule[epoch]

    def record(epoch, logs):
        losses.append([logs["loss"], logs["val_loss"]])
        counts.append(len(traces))

    callback = keras.callbacks.LambdaCallback(change, record)
    trainer.fit(X, LABELS, epochs=6, callbacks=[callback], validation_data=(X, LABELS), **ONE_BATCH)
    logits = array(student(X))
    for (temperature, weight), logged in zip(schedule, losses, strict=True):
        targets = (1 - weight) * models.soft(teacher, temperature) + weight * np.eye(3)[LABELS]
        assert_allclose(logged, cross_entropy(targets, logits), rtol=1e-5)
    if BACKEND != "torch":  # Only the labels' term is new. JAX finds each evaluation's shapes.
        assert max(counts[1] - counts[0], counts[4] - counts[3]) <= (BACKEND == "jax")
    assert len(trainer.weights) == 4
    assert trainer.get_config()["temperature"] == 2
    for name, value in ("temperature", 0), ("hard_weight", 2), ("ignore_class", 0.5):
        with pytest.raises(ValueError, match=name):
            setattr(trainer, name, value)


def test_a_schedule_by_batch():
    teacher, student = linear(), linear()
    trainer = DistillationTrainer(teacher, student)
    trainer.compile(keras.optimizers.SGD(0.0), ON_LOGITS)

    class Schedule(keras.callbacks.Callback):
        def on_train_batch_begin(self, batch, logs=None):
            trainer.temperature = 1.0 + batch

    history = trainer.fit(X, batch_size=11, shuffle=False, callbacks=[Schedule()], verbose=0)
    targets = softmax(array(teacher(X)) / np.repeat([1, 2, 3], 11)[:, None], 1)
    assert_allclose(history.history["loss"], cross_entropy(targets, array(student(X))), rtol=1e-5)


@pytest.mark.heavy
def test_the_other_settings_take_effect_too():
    teacher, student = linear(), linear()
    trainer = DistillationTrainer(teacher, student)
    trainer.compile("adam", SoftmaxCCLoss())
    logs_of(trainer, X, LABELS)
    trainer.ignore_class, trainer.loss.temperature = 0, 2.0
    kept = LABELS > 0
    expected = SoftmaxCCLoss(temperature=2.0)(models.soft(teacher), student(X), kept / kept.mean())
    assert_allclose(logs_of(trainer, X, LABELS)["loss"], array(expected), rtol=1e-4)


@pytest.mark.parametrize(
    ("last", "loss", "default"),
    [
        (lambda: layers.Dense(3), ON_LOGITS, 4),
        (lambda: layers.Dense(3), SoftmaxCCLoss(temperature=2.0), 2),
        (lambda: layers.Dense(3), keras.losses.CategoricalCrossentropy(label_smoothing=0.01), 1),
        (lambda: layers.Dense(3, "softmax"), "categorical_crossentropy", 4),
        (lambda: CCHead(3, kernel_initializer="random_normal"), None, 4),
        (lambda: TiltedDirichletHead(3, kernel_initializer="random_normal"), None, 4),
    ],
)
def test_an_export_at_another_temperature(last, loss, default, tmp_path):
    student = keras.Sequential([keras.Input((4,)), last()])
    trainer = DistillationTrainer(linear(), student, temperature=4.0)
    trainer.compile("adam", loss)
    logs = np.log(trainer.export_student().predict(X, **ONE_BATCH))
    trainer.export_student(temperature=0.5).save(tmp_path / "student.keras")
    served = keras.saving.load_model(tmp_path / "student.keras").predict(X, **ONE_BATCH)
    assert_allclose(served, softmax(logs * default / 0.5, 1), atol=2e-5)
    with pytest.raises(ValueError, match="temperature"):
        trainer.export_student(temperature=0)


@pytest.mark.heavy
def test_a_small_head_is_exported_as_sure_as_its_teacher(tmp_path):
    x = np.random.default_rng(0).normal(size=(1024, 4)).astype("float32")
    spread = keras.initializers.RandomNormal(0, 2, seed=0)
    teacher = keras.Sequential([keras.Input((4,)), layers.Dense(10, kernel_initializer=spread)])
    student = keras.Sequential([keras.Input((4,)), CCHead(10)])
    trainer = DistillationTrainer(teacher, student, temperature=2.0)
    trainer.compile(keras.optimizers.Adam(0.02))
    trainer.fit(x, batch_size=128, epochs=15, verbose=0)
    trainer.save(tmp_path / "trainer.keras")
    for model in trainer, keras.saving.load_model(tmp_path / "trainer.keras"):
        sure = array(model.export_student(temperature=1.0)(x)).max(1).mean()
        assert_allclose(sure, softmax(array(teacher(x)), 1).max(1).mean(), atol=0.04)


def test_stored_logits_are_softened():
    teacher, student = linear(), linear()
    trainer = DistillationTrainer(None, student, temperature=3.0)
    trainer.compile("adam", ON_LOGITS)
    logits, outputs = array(teacher(X)), array(student(X))
    top, weight = np.argsort(-logits)[:, :2], np.linspace(0, 2, len(X))
    without_last = np.where(logits == logits.min(1, keepdims=True), -np.inf, logits)
    for stored in logits, log_softmax(logits, 1):
        with silence():
            whole = logs_of(trainer, X, {"teacher_logits": stored})
            part = {"teacher_logits": np.take_along_axis(stored, top, 1), "indices": top}
            part = logs_of(trainer, X, part, sample_weight={"teacher_logits": weight})
        assert_allclose(whole["loss"], cross_entropy(softmax(logits / 3, 1), outputs), rtol=1e-5)
        expected = cross_entropy(weight[:, None] * softmax(without_last / 3, 1), outputs)
        assert_allclose(part["loss"], expected, rtol=1e-5)
    with pytest.warns(UserWarning, match="Pass their logs"):
        logs_of(trainer, X, {"teacher_logits": softmax(logits, 1)})
    with pytest.raises(ValueError, match="only one"):
        logs_of(trainer, X, {"teacher_logits": logits, "soft_targets": softmax(logits, 1)})


def test_a_temperature_that_can_have_no_effect_is_reported():
    trainer = DistillationTrainer(linear(), linear(), temperature=3.0)
    trainer.compile("adam", ON_LOGITS)
    stored = {"soft_targets": trainer.soft_targets(X, **ONE_BATCH)}
    with silence():
        trainer.fit(X, stored, **ONE_BATCH)
    trainer.temperature = 2.0
    with pytest.warns(UserWarning, match="no effect.*teacher_logits"):
        trainer.fit(X, stored, **ONE_BATCH)
    trainer = DistillationTrainer(linear(), linear(), temperature=3.0, hard_weight=1.0)
    trainer.compile("adam", ON_LOGITS)
    with pytest.warns(UserWarning, match="no effect while hard_weight is 1"):
        logs_of(trainer, X, LABELS)


@pytest.mark.parametrize(
    ("names", "is_padding"),
    [
        (["attention_mask"], True),
        (["decoder_attention_mask", "decoder_input_ids"], True),
        (["attention_mask", "decoder_input_ids"], False),
    ],
)
def test_the_masks_of_transformers(names, is_padding):
    def tagger(for_padding):
        inputs = {name: keras.Input((4,), dtype="int32", name=name) for name in names}
        table = layers.Embedding(2, 3, weights=np.float32([for_padding, [1, 0, -1]]))
        return keras.Model(inputs, table(inputs[names[0]] * inputs[names[-1]]))

    trainer = DistillationTrainer(tagger([3, 0, 0]), tagger([0, 0, 3]), teacher_from_logits=True)
    trainer.compile("adam", ON_LOGITS)
    logs = logs_of(trainer, dict.fromkeys(names, np.int32([[1, 1, 0, 0], [1, 0, 0, 0]])))
    assert (logs["teacher_kl"] < 1e-5) == is_padding


def test_a_mask_in_a_list_goes_by_the_name_of_its_input():
    def tagger(for_padding):
        ids, mask = (keras.Input((4,), dtype="int32", name=x) for x in ("ids", "attention_mask"))
        table = layers.Embedding(2, 3, weights=np.float32([for_padding, [1, 0, -1]]))
        return keras.Model([ids, mask], table(ids * mask))

    trainer = DistillationTrainer(tagger([3, 0, 0]), tagger([0, 0, 3]))
    trainer.compile("adam", ON_LOGITS)
    assert logs_of(trainer, [np.int32([[1, 1, 0, 0], [1, 0, 0, 0]])] * 2)["teacher_kl"] < 1e-5


def test_independent_labels_are_reported_in_a_stream_and_under_a_binary_loss():
    stored = {"soft_targets": np.tile([0.9, 0.8, 0.1], (len(X), 1))}
    trainer = DistillationTrainer(None, linear())
    trainer.compile("adam", ON_LOGITS)
    with pytest.warns(UserWarning, match="do not sum to 1"):
        trainer.evaluate((batch for batch in [(X, stored)] * 2), verbose=0)
    trainer = DistillationTrainer(linear(), linear())
    trainer.compile("adam", keras.losses.BinaryCrossentropy(from_logits=True))
    with silence():  # Stored probabilities suit such a loss as they are.
        logs_of(trainer, X, stored)
    with pytest.warns(UserWarning, match="binary.*softmax.*two classes"):
        logs_of(trainer, X)


def test_probabilities_that_do_not_sum_to_one_are_reported():
    on_labels = linear()
    on_labels.compile("adam", keras.losses.BinaryCrossentropy(from_logits=True))
    for teacher, from_logits, y in [
        (linear("sigmoid"), False, None),
        (Opaque("sigmoid"), False, None),
        (on_labels, None, None),
        (None, None, {"soft_targets": np.tile([0.9, 0.8, 0.1], (len(X), 1))}),
    ]:
        trainer = DistillationTrainer(teacher, linear(), teacher_from_logits=from_logits)
        trainer.compile("adam", ON_LOGITS)
        with pytest.warns(UserWarning, match="do not sum to 1.*two classes"):
            logs_of(trainer, X, y)
    trainer = DistillationTrainer(Opaque("softmax"), linear(), teacher_from_logits=False)
    trainer.compile("adam", ON_LOGITS)
    with silence():
        logs_of(trainer, X)


def test_a_layer_that_is_unfrozen_later_may_not_be_shared():
    teacher = linear()
    teacher.trainable = False
    student = keras.Sequential([keras.Input((4,)), teacher.layers[0], layers.Dense(3)])
    trainer = DistillationTrainer(teacher, student)
    teacher.layers[0].trainable = True
    trainer.compile("adam", ON_LOGITS)
    with pytest.raises(ValueError, match="shares with the teacher"):
        trainer.fit(X, **ONE_BATCH)


@pytest.mark.skipif(BACKEND != "torch", reason="needs PyTorch")
def test_a_module_may_share_only_what_cannot_change():
    from torch import nn

    teacher = nn.Sequential(nn.Linear(4, 4), nn.BatchNorm1d(4, affine=False), nn.Linear(4, 3))
    for shared in teacher[:2]:
        with pytest.raises(ValueError, match="shares with the teacher"):
            DistillationTrainer(teacher, nn.Sequential(shared, nn.Linear(4, 3)))
    teacher[0].requires_grad_(False)
    trainer = DistillationTrainer(teacher, nn.Sequential(teacher[0], nn.Linear(4, 3)))
    before = array(teacher[0].weight)
    trainer.compile("adam", ON_LOGITS)
    trainer.fit(X, **ONE_BATCH)
    assert_allclose(array(teacher[0].weight), before, rtol=0)


@pytest.mark.parametrize("name", ["teacher_kl", "agreement"])
def test_a_users_metric_keeps_its_name_and_place(name):
    teacher, student = linear(), linear()
    trainer = DistillationTrainer(teacher, student)
    trainer.compile("adam", ON_LOGITS, metrics=[keras.metrics.MeanSquaredError(name)])
    values, soft, logits = trainer.evaluate(X, **ONE_BATCH), models.soft(teacher), array(student(X))
    loss, agreement = cross_entropy(soft, logits), np.mean(soft.argmax(1) == logits.argmax(1))
    assert_allclose(values, [loss, np.mean((soft - logits) ** 2), loss, agreement], rtol=1e-5)


def warned_of(model, y):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.evaluate(X, y, **ONE_BATCH)
    return [str(w.message) for w in caught if "keras_cc.metrics" in str(w.message)]


@pytest.mark.heavy
def test_only_metrics_that_misread_the_logits_are_reported():
    model, y, m = models.student(), np.eye(3)[LABELS], keras.metrics
    right = ["accuracy", m.TopKCategoricalAccuracy(2), m.F1Score("macro"), m.OneHotMeanIoU(3)]
    model.compile("adam", CCLoss(), metrics=[*right, "mae"], weighted_metrics=[m.KLDivergence()])
    (message,) = warned_of(model, y)
    assert "['mae', 'KLDivergence']" in message
    trainer = DistillationTrainer(linear(), models.student())
    with pytest.warns(UserWarning, match=r"\['mae'\].*keras_cc.metrics"):
        trainer.compile("adam", metrics=["accuracy", "mae"])


@pytest.mark.heavy
def test_each_output_is_judged_by_its_own_metrics():
    inputs, y = keras.Input((4,)), {"mix": np.eye(3)[LABELS], "size": X[:, :1]}
    heads = {"mix": CCHead(3, name="mix"), "size": layers.Dense(1, name="size")}
    model = keras.Model(inputs, {name: head(inputs) for name, head in heads.items()})
    losses = {"mix": CCLoss(), "size": "mse"}
    model.compile("adam", losses, metrics={"mix": ["mse"], "size": ["mae"]})
    (message,) = warned_of(model, y)
    assert "['mse']" in message
