from tests.support import ROOT, python

PROGRAM = """
import sys
class Missing:
    def find_spec(self, name, *_):
        if name in ("keras", "tensorflow", "jax", "torch"):
            raise ModuleNotFoundError(name)
sys.meta_path.insert(0, Missing())
import numpy as np
import keras_cc
y = np.random.default_rng(0).dirichlet([50, 30, 20], 40)
model = keras_cc.ShareRegressor().fit(np.zeros((40, 1)), y)
print(model.predict([[0]]).round(1), model.sample([[0]], seed=0).shape)
from keras_cc import CCLoss
"""


def test_the_statistics_need_no_framework_and_the_rest_says_what_to_install():
    process = python("-c", PROGRAM, cwd=ROOT, check=False)
    assert process.stdout == "[[0.5 0.3 0.2]] (1, 1, 3)\n"
    assert "ImportError: keras_cc.CCLoss needs Keras" in process.stderr
