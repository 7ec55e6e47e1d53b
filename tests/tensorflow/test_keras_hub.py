import keras
import numpy as np
import pytest
import tensorflow as tf
from keras.src import backend
from keras.src.backend import common
from numpy.testing import assert_allclose
from scipy.special import softmax

from keras_cc import DistillationTrainer, ShareModel, SoftmaxCCLoss
from tests.helpers import CC_ERROR

pytestmark = pytest.mark.programs

# KerasHub 0.32 imports private names from where Keras kept them before 3.16.
for name in set(dir(common)) - set(dir(backend)):
    setattr(backend, name, getattr(common, name))
keras_hub = pytest.importorskip("keras_hub")


def language_model(width):
    backbone = keras_hub.models.GPT2Backbone(53, 1, 2, width, width, 0.0, 6)
    return keras_hub.models.GPT2CausalLM(backbone, preprocessor=None)


def test_causal_language_models_as_teacher_and_student():
    tokens = np.random.default_rng(0).integers(53, size=(8, 7))
    kept = np.arange(6) < np.arange(8)[:, None] % 4 + 3
    x = {"token_ids": tokens[:, :-1], "padding_mask": kept}
    labels = np.where(kept, tokens[:, 1:], -100)
    teacher, student = language_model(16), language_model(8)
    trainer = DistillationTrainer(teacher, student, temperature=0.1, ignore_class=-100)
    trainer.compile("adam", SoftmaxCCLoss())
    expected = SoftmaxCCLoss()(softmax(10 * teacher(x).numpy(), -1)[kept], student(x).numpy()[kept])
    losses = trainer.fit(x, labels, epochs=5, verbose=0).history["loss"]
    assert_allclose(losses[0], expected, rtol=1e-5, atol=CC_ERROR)
    assert losses[-1] < losses[0]

    assert_allclose(trainer.evaluate(x, verbose=0), trainer.evaluate(x, labels, verbose=0), 1e-5)

    stored = trainer.soft_targets(x, top_k=53, verbose=0)
    live, offline = (
        trainer.evaluate(x, y, verbose=0) for y in (labels, {**stored, "labels": labels})
    )
    assert_allclose(offline, live, rtol=1e-5)
    assert_allclose(trainer.export_student()(x), softmax(student(x), -1), rtol=1e-5)


def test_raw_text_is_refused_with_the_remedy():
    task, texts = language_model(8), ["a few words", "more"]
    task.preprocessor = keras.layers.Identity()
    trainer, model = DistillationTrainer(task, language_model(8)), ShareModel(task)
    trainer.compile("adam", SoftmaxCCLoss())
    for x in texts, np.array(texts), tf.data.Dataset.from_tensors(texts):
        for call in trainer.fit, trainer.soft_targets, model.predict, model.predict_interval:
            with pytest.raises(ValueError, match=r"model\.preprocessor\(x\)"):
                call(x)
