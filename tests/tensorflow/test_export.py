import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose

from keras_cc import DistillationTrainer
from tests import oracle
from tests.distillation import models
from tests.distillation.models import X
from tests.helpers import python

SERVE = """
import sys, numpy as np, tensorflow as tf
loaded = tf.saved_model.load("student")
np.save("served.npy", loaded.serve(np.load("x.npy")))
assert "keras_cc" not in sys.modules
"""


@pytest.fixture(scope="module", params=[3, 20, 53])
def exported(request, tmp_path_factory):
    folder, student = tmp_path_factory.mktemp("export"), models.student(request.param)
    model = DistillationTrainer(models.teacher(), student).export_student()
    model.export(folder / "student", verbose=False)
    return folder, model, np.array([oracle.mean(row) for row in student(X[:5]).numpy()])


def test_a_saved_model_needs_no_keras_cc_and_no_xla(exported):
    folder, model, expected = exported
    graph = tf.function(lambda x: model(x)).get_concrete_function(X).graph
    assert "XlaMustCompile" not in str(graph.as_graph_def())
    np.save(folder / "x.npy", X[:5])
    python("-c", SERVE, cwd=folder)
    assert_allclose(np.load(folder / "served.npy"), expected, rtol=1e-5)


def test_tflite_with_built_in_ops(exported):
    folder, _, expected = exported
    converter = tf.lite.TFLiteConverter.from_saved_model(str(folder / "student"))
    converter.target_spec.supported_ops = [tf.lite.OpsSet.TFLITE_BUILTINS]
    interpreter = tf.lite.Interpreter(model_content=converter.convert())
    (name,) = interpreter.get_signature_list()["serving_default"]["inputs"]
    for rows in 1, 5:
        (found,) = interpreter.get_signature_runner("serving_default")(**{name: X[:rows]}).values()
        assert_allclose(found, expected[:rows], rtol=1e-4)
