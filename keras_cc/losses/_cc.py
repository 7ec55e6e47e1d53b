"""The negative log likelihood of the continuous categorical, as a Keras loss."""

import warnings
from typing import Any

import keras
from keras import ops

from keras_cc import _backend
from keras_cc._backend import Tensor
from keras_cc._checks import (
    NO_FLOAT64,
    as_targets,
    as_tensor,
    dtype_of,
    full_precision,
    keeps_float64,
)
from keras_cc._family import log_of_probs, negative_log_likelihood


@keras.saving.register_keras_serializable("keras_cc")
def cc_loss(
    y_true: Any,
    y_pred: Any,
    from_logits: bool = True,
    label_smoothing: float = 0.0,
    axis: int = -1,
) -> Tensor:
    """`log Z(logits) - shares . logits` for each row: the function form of `CCLoss`.

    >>> loss = keras_cc.cc_loss([[2, 1, 0]], [[0.0, 0.0, 0.0]])
    >>> round(float(loss[0]), 4)  # the uniform density is 2
    -0.6931

    Args:
        y_true: `[..., K]` shares, counts or percentages.
        y_pred: `[..., K]` logits.
        from_logits: See `CCLoss`.
        label_smoothing: See `CCLoss`.
        axis: The class axis.

    Returns:
        `[...]`, in float64 if `y_pred` is float64 and in float32 otherwise.
    """
    _check_smoothing(label_smoothing)
    y_pred = as_tensor(y_pred, "float32" if _loses_float64(y_pred) else None)
    y_true = as_targets(y_true, y_pred, axis)
    if not from_logits:
        y_pred = _logits_from_probs(y_pred, axis)
    elif _backend.softmax_input(y_pred) is not None:
        warnings.warn(
            "The model ends in a softmax (or a sigmoid), but the CC loss has from_logits=True. "
            "Remove the activation, or end the model in CCHead; predict with CCMean. If the "
            "outputs really are the parameter lambda, pass from_logits=False.",
            stacklevel=2,
        )
    if axis != -1:
        y_true, y_pred = ops.moveaxis(y_true, axis, -1), ops.moveaxis(y_pred, axis, -1)
    return negative_log_likelihood(y_true, y_pred, float(label_smoothing))


@keras.saving.register_keras_serializable("keras_cc")
class CCLoss(keras.losses.Loss):
    """The negative log likelihood of target proportions: `log Z - shares . logits`.

    >>> model = keras.Sequential([keras.Input((2,)), keras_cc.CCHead(3)])
    >>> model.compile("adam", loss=keras_cc.CCLoss())
    >>> x, votes = np.eye(2), np.array([[70, 30, 0], [20, 30, 50]])
    >>> history = model.fit(x, votes, verbose=0)
    >>> shares = keras_cc.CCMean()(model.predict(x, verbose=0))

    The prediction is the mean, which `CCMean` gives. It is not `softmax(logits)`.
    The loss is a log density, so it is often negative.

    Each target row is divided by its sum, and may contain zeros. An all-zero row is
    padding, with zero loss and zero gradient; like any row of weight zero, it still
    counts in the batch size. A logit of `-inf` marks a class as absent from its row.

    A negative or NaN target, or a share on an absent class, raises an error. Under
    XLA and `jax.jit`, which run no assertions, it makes the loss non-finite.

    Args:
        from_logits: If False, the predictions are the parameter lambda, which is
            `softmax(logits)`; a zero marks an absent class.
        label_smoothing: In [0, 1]. Moves this fraction of each target row to the
            uniform shares on its present classes.
        axis: The class axis.
        reduction: As in every Keras loss.
        name: The name of the loss.
        dtype: The dtype to compute in. By default float64 predictions are computed
            in float64, and all others in float32. Half precision is never used.
    """

    def __init__(
        self,
        from_logits: bool = True,
        label_smoothing: float = 0.0,
        axis: int = -1,
        reduction: str | None = "sum_over_batch_size",
        name: str = "cc_loss",
        dtype: Any = None,
    ) -> None:
        _check_smoothing(label_smoothing)
        super().__init__(
            name=name, reduction=reduction, dtype=full_precision(dtype or keras.config.floatx())
        )
        self.from_logits = from_logits
        self.label_smoothing = label_smoothing
        self.axis = axis
        self._follows_predictions = dtype is None

    def __call__(self, y_true: Any, y_pred: Any, sample_weight: Any = None) -> Tensor:
        wider = self._follows_predictions and dtype_of(y_pred) == "float64" != self.dtype
        if wider and not _loses_float64(y_pred):
            twin = self.from_config({**self.get_config(), "dtype": "float64"})
            return twin(y_true, y_pred, sample_weight)
        if not ops.is_tensor(y_pred):
            y_pred = as_tensor(y_pred, self.dtype)
        return super().__call__(as_tensor(y_true, self.dtype), y_pred, sample_weight)

    def call(self, y_true: Tensor, y_pred: Tensor) -> Tensor:
        return cc_loss(y_true, y_pred, self.from_logits, self.label_smoothing, self.axis)

    def get_config(self) -> dict[str, Any]:
        return {
            **super().get_config(),
            "from_logits": self.from_logits,
            "label_smoothing": self.label_smoothing,
            "axis": self.axis,
            "dtype": None if self._follows_predictions else self.dtype,
        }


def _check_smoothing(label_smoothing: float) -> None:
    if not 0 <= label_smoothing <= 1:
        raise ValueError(f"`label_smoothing` must be in [0, 1]. Received {label_smoothing}.")


def _loses_float64(y_pred: Any) -> bool:
    """Whether these are float64 predictions that the backend rounds; warns if so."""
    loses = dtype_of(y_pred) == "float64" and not keeps_float64()
    if loses:
        warnings.warn(NO_FLOAT64, stacklevel=3)
    return loses


def _logits_from_probs(probs: Tensor, axis: int) -> Tensor:
    logits = log_of_probs(probs)
    recorded = _backend.softmax_input(probs)
    if recorded is None:
        return logits
    # A softmax underflows to 0, which would mark a class as absent; its input does not.
    # The record is also left by a sigmoid, and by a softmax along another axis.
    recorded = ops.cast(recorded, probs.dtype)
    agrees = ops.abs(ops.softmax(recorded, axis) - probs) <= 1e-5 * probs + 1e-30
    return ops.where(ops.all(agrees, axis, keepdims=True), recorded, logits)
