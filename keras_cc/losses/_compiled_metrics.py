"""Tells a user whose Keras metrics would read the tilted head's parameters as shares."""

import warnings
import weakref
from typing import Any

import keras

from keras_cc._backend import callers, outside_any_graph

_CHECKED: Any = weakref.WeakKeyDictionary()  # For each model, the id of its optimizer then.


def warn_of_keras_metrics() -> None:
    """For the model whose loss is being computed. Keras shows a loss no model but on the stack."""
    frames = (frame for frame in callers() if frame.f_code.co_name == "compute_loss")
    model = next((f.f_locals.get("self") for f in frames), None)
    if not (isinstance(model, keras.Model) and model.compiled):
        return
    if _CHECKED.get(model) == id(model.optimizer):
        return
    has_its_own_way = type(model).compute_metrics is not keras.Model.compute_metrics
    if has_its_own_way or len(keras.tree.flatten(model.loss)) != 1:
        return
    try:  # The config holds the optimizer's rate, which must be read.
        with outside_any_graph(), warnings.catch_warnings(action="ignore"):
            config = model.get_compile_config()
    except (NotImplementedError, TypeError, ValueError):  # Something in it has no config.
        return
    _CHECKED[model] = id(model.optimizer)
    if names := _from_keras([config.get("metrics"), config.get("weighted_metrics")]):
        warnings.warn(
            f"The metrics {names} take TiltedDirichletHead's logits and concentrations for "
            "shares, so their values mean nothing. Use those of keras_cc.metrics, or evaluate "
            "keras.Sequential([model, TiltedDirichletMean()]), or fit a ShareModel, for which "
            "every Keras metric is right.",
            stacklevel=2,
        )


def _from_keras(config: Any) -> list[str]:
    """The names of Keras's own metrics in a serialized argument of `compile`."""
    if isinstance(config, str):
        return [config]
    if isinstance(config, dict) and "module" in config:
        name = config["config"] if config["class_name"] == "function" else config["class_name"]
        is_keras = str(config["module"]).startswith("keras.") and name != "MeanMetricWrapper"
        return [name] if is_keras else []
    if isinstance(config, dict):
        config = config["config"]["value"] if "class_name" in config else list(config.values())
    return [name for item in config or [] for name in _from_keras(item)]
