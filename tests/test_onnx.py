"""Exported files run in onnxruntime at any batch size."""

import keras
import numpy as np
import pytest
from numpy.testing import assert_allclose

from keras_cc import (
    CCHead,
    CCMean,
    DistillationTrainer,
    SoftmaxCCLoss,
    TiltedDirichletHead,
    TiltedDirichletMean,
)
from tests.distillation.models import X
from tests.helpers import BACKEND, array

onnxruntime = pytest.importorskip("onnxruntime")
pytestmark = [
    pytest.mark.core,
    pytest.mark.programs,
    pytest.mark.skipif(BACKEND == "jax", reason="needs jax2onnx"),
]


def network(*steps):
    return keras.Sequential([keras.Input((4,)), *steps])


def student(head, loss=None, temperature=1.0):
    trainer = DistillationTrainer(None, network(head), temperature)
    trainer.compile("adam", loss)
    return trainer.export_student(temperature=1.0)


def module_student():
    if BACKEND != "torch":
        pytest.skip("needs PyTorch")
    import torch

    trainer = DistillationTrainer(network(keras.layers.Dense(3)), torch.nn.Linear(4, 3), 3.0)
    trainer.compile("adam", keras.losses.KLDivergence())
    trainer.fit(X, verbose=0)
    return trainer.export_student(temperature=1.0)


MODELS = {
    "module student": module_student,
    "student": lambda: student(CCHead(3, kernel_initializer="he_normal"), None, 3.0),
    "softmax student": lambda: student(keras.layers.Dense(3), SoftmaxCCLoss(), 3.0),
    # The saddle search takes more steps on these rows than on the exporter's example.
    "default mean": lambda: network(CCHead(53, link="linear", gain=300.0), CCMean()),
    "tilted": lambda: network(
        TiltedDirichletHead(4, kernel_initializer="he_normal"), TiltedDirichletMean()
    ),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", MODELS)
def test_any_batch_size(name, tmp_path):
    model, x = MODELS[name](), X * np.logspace(-2, 0.5, len(X), dtype="float32")[:, None]
    expected = array(model(x))
    model.export(tmp_path / "model.onnx", format="onnx", verbose=False)
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
    for rows in 1, len(x):
        (actual,) = session.run(None, {session.get_inputs()[0].name: x[:rows]})
        assert_allclose(actual, expected[:rows], rtol=1e-4, atol=1e-7, equal_nan=False)
