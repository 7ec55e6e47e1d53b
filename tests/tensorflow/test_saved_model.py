import keras
import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose

from keras_cc import CCHead, DistillationTrainer, SoftmaxCCLoss, TiltedDirichletHead
from tests import oracle
from tests.distillation import models
from tests.distillation.models import X
from tests.support import python

pytestmark = pytest.mark.programs

SERVE = """
import sys, numpy as np, tensorflow as tf
for folder in sys.argv[1:]:
    model = tf.saved_model.load(folder)
    np.save(f"{folder}.npy", model.serve(np.load("x.npy")))
assert "keras_cc" not in sys.modules
"""
SIZES = [3, 20, 53]


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    """A folder with a saved student of each size, the students, and the shares to expect."""
    folder, saved, expected = tmp_path_factory.mktemp("export"), {}, {}
    for size in SIZES:
        student = models.student(size)
        saved[size] = DistillationTrainer(models.teacher(), student).export_student()
        saved[size].export(folder / str(size), verbose=False)
        expected[size] = np.array([oracle.mean(row) for row in student(X[:5]).numpy()])
    return folder, saved, expected


def test_a_saved_model_needs_no_keras_cc_and_no_xla(exported):
    folder, saved, expected = exported
    np.save(folder / "x.npy", X[:5])
    python("-c", SERVE, *SIZES, cwd=folder)
    for size, model in saved.items():
        graph = tf.function(model).get_concrete_function(X).graph
        assert "XlaMustCompile" not in str(graph.as_graph_def())
        assert_allclose(np.load(folder / f"{size}.npy"), expected[size], rtol=1e-5)


@pytest.mark.parametrize("size", SIZES)
def test_tflite_with_built_in_ops(exported, size):
    folder, _, expected = exported
    converter = tf.lite.TFLiteConverter.from_saved_model(str(folder / str(size)))
    converter.target_spec.supported_ops = [tf.lite.OpsSet.TFLITE_BUILTINS]
    interpreter = tf.lite.Interpreter(model_content=converter.convert())
    (name,) = interpreter.get_signature_list()["serving_default"]["inputs"]
    for rows in 1, 5:
        (actual,) = interpreter.get_signature_runner("serving_default")(**{name: X[:rows]}).values()
        assert_allclose(actual, expected[size][:rows], rtol=1e-4)


def lite(model, folder, calibration=None, optimize=True):
    """The model as a TFLite function, and whether that holds any int8 tensor."""
    model.export(folder, verbose=False)
    converter = tf.lite.TFLiteConverter.from_saved_model(str(folder))
    converter.optimizations = [tf.lite.Optimize.DEFAULT] if optimize else []
    if calibration is not None:
        converter.representative_dataset = lambda: ([row[None]] for row in calibration)
        converter.target_spec.supported_ops = [tf.lite.OpsSet.TFLITE_BUILTINS_INT8]
    interpreter = tf.lite.Interpreter(model_content=converter.convert())
    runner = interpreter.get_signature_runner()
    (name,) = runner.get_input_details()
    quantized = any(tensor["dtype"] == np.int8 for tensor in interpreter.get_tensor_details())
    return lambda x: next(iter(runner(**{name: x}).values())), quantized


def wide(head):
    steps = [keras.layers.Dense(64, "tanh"), keras.layers.Dense(32, "tanh"), head]
    return keras.Sequential([keras.Input((4,)), *steps])


@pytest.mark.parametrize("head", [CCHead, TiltedDirichletHead])
def test_int8_weights_leave_the_mean_in_float(head, tmp_path):
    student = wide(head(20, kernel_initializer=keras.initializers.RandomNormal(0, 0.1)))
    model = DistillationTrainer(None, student).export_student()
    function, quantized = lite(model, tmp_path)
    assert quantized
    assert_allclose(function(X), model(X), rtol=0.05)


def test_an_int8_body_with_a_float_head(tmp_path):
    model = DistillationTrainer(None, wide(CCHead(20))).export_student()
    features = model.layers[-3].output
    body, quantized = lite(keras.Model(model.input, features), tmp_path / "body", X)
    head, _ = lite(keras.Model(features, model.output), tmp_path / "head", optimize=False)
    assert quantized
    assert_allclose(head(body(X)), model(X), rtol=0.1)


def test_a_softmax_student_is_int8_throughout(tmp_path):
    trainer = DistillationTrainer(None, wide(keras.layers.Dense(20)))
    trainer.compile("adam", SoftmaxCCLoss())
    function, quantized = lite(trainer.export_student(), tmp_path, X)
    assert quantized
    assert_allclose(function(X), trainer.export_student()(X), atol=0.01)
