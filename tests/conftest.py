import gc
import importlib.util
import os

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "2")
os.environ.setdefault("MPLBACKEND", "agg")

# The environment `statistics` has no Keras, and runs only the folders that need none.
if importlib.util.find_spec("keras"):
    from tests.helpers import BACKEND
    from tests.keras_setup import _fresh_keras_state  # noqa: F401

    if BACKEND != "tensorflow":
        collect_ignore = ["distribution", "scripts", "tensorflow"]
gc.set_threshold(200_000)  # Tracing makes many objects, and few of them are garbage.
