"""The predicted shares, for each kind of outputs."""

from keras import ops

from keras_cc._backend import Tensor
from keras_cc._family.moments import mean
from keras_cc._family.target_rows import log_of_probs
from keras_cc._marks import ETA, LAMBDA, SOFTMAX, TILTED


def predicted_shares(
    outputs: Tensor, kind: str | None, smoothing: float = 0.0, portable: bool = False
) -> Tensor:
    """For outputs with their classes last. `smoothing` is undone, and what stays positive kept."""
    if kind == TILTED:
        shares = mean(*ops.split(outputs, 2, -1), portable=portable)
    elif kind in (ETA, LAMBDA):
        shares = mean(outputs if kind == ETA else log_of_probs(outputs), portable=portable)
    else:
        shares = ops.softmax(outputs) if kind == SOFTMAX else outputs
    if not smoothing:
        return shares
    present = ops.sum(ops.sign(shares), -1, keepdims=True)
    shares = ops.maximum(shares - smoothing / present, 0.0)
    return shares / ops.sum(shares, -1, keepdims=True)
