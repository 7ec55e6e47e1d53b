"""Errors of the predicted shares, for models that output logits."""

from collections.abc import Callable
from typing import Any

import keras
from keras import ops

from keras_cc._backend import Tensor
from keras_cc._checks import as_targets, as_tensor, full_precision
from keras_cc._family import normalize_targets
from keras_cc.ops import mean

__all__ = ["MeanAbsoluteError", "RootMeanSquaredError"]


class _ErrorOfMean(keras.metrics.MeanMetricWrapper):
    def __init__(
        self, penalty: Callable[[Tensor], Tensor], name: str, dtype: Any, axis: int
    ) -> None:
        def error(shares: Tensor, logits: Tensor) -> Tensor:
            padding = ops.all(shares == 0, -1, keepdims=True)
            predicted = mean(ops.moveaxis(as_tensor(logits, self.dtype), axis, -1))
            return ops.mean(penalty(ops.where(padding, 0.0, predicted - shares)), -1)

        super().__init__(error, name=name, dtype=full_precision(dtype or keras.config.floatx()))
        self.axis = axis
        self._direction = "down"  # Callbacks read this; Keras has no public way to set it.

    def update_state(self, y_true: Any, y_pred: Any, sample_weight: Any = None) -> None:
        y_true = as_targets(y_true, as_tensor(y_pred, self.dtype), self.axis)
        shares, padding, _ = normalize_targets(ops.moveaxis(y_true, self.axis, -1))
        weight = ops.cast(~ops.squeeze(padding, -1), self.dtype)
        if sample_weight is not None:
            given = as_tensor(sample_weight, self.dtype)
            if len(given.shape) > len(weight.shape):
                given = ops.squeeze(given, -1)
            weight = ops.transpose(ops.transpose(weight) * ops.transpose(given))
        super().update_state(shares, y_pred, weight)

    def get_config(self) -> dict[str, Any]:
        return {"name": self.name, "dtype": self.dtype, "axis": self.axis}


@keras.saving.register_keras_serializable("keras_cc")
class MeanAbsoluteError(_ErrorOfMean):
    """The mean absolute error of the CC mean against the target shares, given logits.

    >>> metric = keras_cc.metrics.MeanAbsoluteError()
    >>> round(float(metric([[3, 1]], [[0.0, 0.0]])), 4)
    0.25

    Target rows are divided by their sum. Masked rows and all-zero rows are left out,
    and an invalid target gives NaN. The average is over rows and all K classes.

    Args:
        name: The name in the logs.
        dtype: float32 or float64.
        axis: The class axis.
    """

    def __init__(
        self, name: str = "mean_absolute_error", dtype: Any = None, axis: int = -1
    ) -> None:
        super().__init__(ops.abs, name, dtype, axis)


@keras.saving.register_keras_serializable("keras_cc")
class RootMeanSquaredError(_ErrorOfMean):
    """The root mean squared error of the CC mean against the target shares, given logits.

    >>> metric = keras_cc.metrics.RootMeanSquaredError()
    >>> round(float(metric([[3, 1]], [[0.0, 0.0]])), 4)
    0.25

    It takes the arguments of `MeanAbsoluteError`, and treats targets in the same way.
    """

    def __init__(
        self, name: str = "root_mean_squared_error", dtype: Any = None, axis: int = -1
    ) -> None:
        super().__init__(ops.square, name, dtype, axis)

    def result(self) -> Tensor:
        return ops.sqrt(super().result())
