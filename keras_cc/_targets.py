"""Checks that targets and predictions describe the same classes."""

from typing import Any

from keras import ops

from keras_cc import _backend
from keras_cc._backend.common import Tensor
from keras_cc.ops._inputs import as_tensor, check_classes, dtype_of


def as_targets(y_true: Any, y_pred: Tensor, axis: int = -1) -> Tensor:
    """`y_true` in the dtype of `y_pred`, after checking that their shapes agree."""
    y_true = as_tensor(y_true, dtype_of(y_pred))
    if None in (getattr(y_true.shape, "rank", 0), getattr(y_pred.shape, "rank", 0)):
        _check_widths_at_run_time(y_true, y_pred, axis)
        return y_true
    true, pred = tuple(y_true.shape), tuple(y_pred.shape)
    received = f"Received y_true.shape={true} and y_pred.shape={pred}."
    if not -len(pred) <= axis < len(pred):
        raise ValueError(f"`axis={axis}` is not an axis of the predictions. {received}")
    width = true[axis] if len(true) == len(pred) else None
    if width and pred[axis] == width - 1:
        raise ValueError(
            f"The model has K - 1 = {width - 1} outputs for K = {width} classes. {received} "
            f"It must emit all K logits: end it in CCHead({width}), with pin_last=True for the "
            "paper's form, or apply keras_cc.ops.logits_from_eta."
        )
    check_classes(y_pred, "y_pred", axis)
    if len(true) == len(pred) - 1 or width == 1:
        raise ValueError(
            f"The targets look like integer class labels, not rows of K shares. {received} "
            "Convert them to one-hot rows with keras.utils.to_categorical, or use "
            "SparseCategoricalCrossentropy, which is the likelihood of a label."
        )
    pairs = zip(true, pred, strict=False)
    if len(true) != len(pred) or any(None not in pair and pair[0] != pair[1] for pair in pairs):
        raise ValueError(
            f"Targets and predictions must have the same shape. {received} "
            "Give the model one output for each class in the targets."
        )
    if None in (width, pred[axis]):
        _check_widths_at_run_time(y_true, y_pred, axis)
    return y_true


def _check_widths_at_run_time(y_true: Tensor, y_pred: Tensor, axis: int) -> None:
    width = _backend.length(y_pred, axis)
    _backend.require(
        ops.equal(_backend.length(y_true, axis), width) & ops.greater(width, 1),
        "Targets and predictions must have the same shape, with K >= 2 classes. Give the model "
        "one output for each class, and convert integer class labels to one-hot rows.",
    )
