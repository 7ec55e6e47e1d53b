"""The layer from logits to predicted shares."""

from typing import Any

import keras
from keras import ops

from keras_cc._backend import Tensor
from keras_cc._checks import as_rows, check_classes, compute_dtype, full_precision
from keras_cc._family import log_of_probs, mean


class SharesLayer(keras.Layer):
    """A layer from `[..., K]` logits to shares, which never rounds its input."""

    def __init__(self, dtype: Any = None, **kwargs: Any) -> None:
        super().__init__(dtype=full_precision(dtype), autocast=False, **kwargs)
        self.supports_masking = True

    def read(self, logits: Tensor) -> Tensor:
        wide = self.compute_dtype == "float64"
        return as_rows(ops.cast(logits, "float64") if wide else logits, "logits")

    def compute_output_shape(self, input_shape: Any) -> Any:
        return input_shape

    def compute_output_spec(self, logits: Any, *args: Any, **kwargs: Any) -> keras.KerasTensor:
        check_classes(logits, "logits")
        wide = self.compute_dtype == "float64"
        return keras.KerasTensor(logits.shape, "float64" if wide else compute_dtype(logits.dtype))


@keras.saving.register_keras_serializable("keras_cc")
class CCMean(SharesLayer):
    """Turns `[..., K]` logits into the predicted shares, which sum to 1.

    >>> shares = keras_cc.CCMean()(np.float32([[0, -10]]))
    >>> [round(float(share), 3) for share in shares[0]]
    [0.9, 0.1]

    Use this where a classifier would use a softmax. The softmax of these logits is
    the parameter lambda, here `[0.99995, 0.00005]`, and not a prediction.

    Args:
        from_logits: If False, the inputs are lambda, as in `CCLoss`.
        label_smoothing: The value that the loss was trained with, to undo it. That much
            of the uniform shares is taken off the mean, and what stays positive is
            rescaled to sum to 1.
        portable: Whether TensorFlow graphs hold plain operations instead of a compiled
            kernel. It is slower, but an export then runs on servers that lack XLA.
        **kwargs: Arguments of `keras.Layer`. Half precision is never used.
    """

    def __init__(
        self,
        from_logits: bool = True,
        label_smoothing: float = 0.0,
        portable: bool = False,
        **kwargs: Any,
    ) -> None:
        if not 0 <= label_smoothing < 1:
            raise ValueError(f"`label_smoothing` must be in [0, 1). Received {label_smoothing}.")
        super().__init__(**kwargs)
        self.from_logits, self.label_smoothing = from_logits, label_smoothing
        self.portable = portable

    def call(self, inputs: Tensor) -> Tensor:
        values = self.read(inputs)
        shares = mean(values if self.from_logits else log_of_probs(values), self.portable)
        if not self.label_smoothing:
            return shares
        present = ops.sum(ops.sign(shares), -1, keepdims=True)
        shares = ops.maximum(shares - self.label_smoothing / present, 0.0)
        return shares / ops.sum(shares, -1, keepdims=True)

    def get_config(self) -> dict[str, Any]:
        names = "from_logits", "label_smoothing", "portable"
        return {**super().get_config(), **{name: getattr(self, name) for name in names}}
