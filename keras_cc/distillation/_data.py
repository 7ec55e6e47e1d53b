"""The forms of `y` and of the weights, on the way into Keras's adapters and out of them."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import keras
import numpy as np

from keras_cc._arrays import Tensor
from keras_cc._outputs import single

SOFT, INDICES, LABELS = "soft_targets", "indices", "labels"
_UNLABELLED = "unlabelled"
_KEYS = {SOFT, INDICES, LABELS, _UNLABELLED}


class Given(NamedTuple):
    """What a batch holds beside its inputs. Any of it may be None."""

    soft: Tensor
    indices: Tensor
    labels: Tensor
    soft_weight: Tensor
    label_weight: Tensor


def keep_weights(x: Any, y: Any = None, sample_weight: Any = None) -> tuple[Any, Any, Any]:
    """Data in a form whose sample weights survive Keras's adapters.

    They drop the weights when there is no `y`, and want one array for each key of a dict.
    """
    if sample_weight is None:
        return x, y, None
    if not (isinstance(sample_weight, dict) and {SOFT, LABELS} & set(sample_weight)):
        sample_weight = _unwrapped(sample_weight, "array of weights")
        y = {_UNLABELLED: sample_weight} if y is None else y
        if isinstance(y, dict | list | tuple):
            return x, y, keras.tree.map_structure(lambda _: sample_weight, y)
        return x, y, sample_weight
    y = y if isinstance(y, dict) else {} if y is None else {LABELS: y}
    if unused := set(sample_weight) - {SOFT, *y}:
        raise ValueError(
            f"`sample_weight` has the keys {sorted(unused)}, but `y` has no such data."
        )
    ones = np.ones(np.shape(keras.tree.flatten(sample_weight)[0]), "float32")
    y = y if SOFT in y else {**y, _UNLABELLED: ones}
    return x, y, {key: sample_weight.get(LABELS if key == LABELS else SOFT, ones) for key in y}


def unpack(y: Any, sample_weight: Any, output_names: Iterable[str]) -> Given:
    if isinstance(y, dict) and not set(y) <= _KEYS:
        if not set(y) <= set(output_names):
            raise ValueError(
                f"A dict `y` takes the keys '{SOFT}', '{INDICES}' and '{LABELS}'. "
                f"Received {list(y)}."
            )
        y = single(y, "array of labels")
    y = y if isinstance(y, dict) else {LABELS: _unwrapped(y, "array of labels")}
    if INDICES in y and SOFT not in y:
        raise ValueError(
            f"`y` has '{INDICES}' but no '{SOFT}'. Pass both, as soft_targets gives them."
        )
    if isinstance(sample_weight, dict) and set(sample_weight) <= _KEYS:
        weights = sample_weight.get(SOFT, sample_weight.get(_UNLABELLED)), sample_weight.get(LABELS)
        if set(sample_weight) == set(y) == {LABELS}:  # As for labels that are in no dict.
            weights = weights[1], weights[1]
    else:
        weights = (_unwrapped(sample_weight, "array of weights"),) * 2
    return Given(y.get(SOFT), y.get(INDICES), y.get(LABELS), *weights)


def _unwrapped(value: Any, what: str) -> Any:
    return single(value, what) if isinstance(value, dict | list | tuple) else value
