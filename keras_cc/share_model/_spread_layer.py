"""The spread's state, which no optimizer sees, and what a step does with it."""

import math
from typing import Any

import keras
import numpy as np
from keras import ops

from keras_cc import _backend, _spread
from keras_cc._backend import Tensor
from keras_cc._marks import SHARES, mark
from keras_cc._spread import Forecast, Spread, Weights

# Where the spread comes from. These numbers are in saved files.
NO_ROWS, TRAINING_ROWS, UNSEEN_ROWS = 0, 1, 2
# Above this many entries, a training step scores a sample of about this many, or of this many rows.
_ALL_UP_TO, _SAMPLE, _FEWEST_ROWS = 4096, 1536, 16
_MEMORY = 256  # The rows over which training averages the variance.


class SpreadLayer(keras.Layer):
    """The softmax of rescaled `[..., K]` logits, and the weights that give it a distribution.

    A training step moves only the level, as `BatchNormalization` moves its variance. That keeps the
    loss in the logs a fair likelihood. The other weights are fitted afterwards, and adopted.
    """

    def __init__(self, components: int, resolution: float | None) -> None:
        super().__init__(dtype="float32", autocast=False, name="spread")
        self.components, self.resolution, self.supports_masking = components, resolution, True

    def build(self, input_shape: Any) -> None:
        self.design = Spread(int(input_shape[-1]), self.components, self.resolution)
        self.raw = self._state("raw", "zeros", (self.design.size,))
        self.scale = self._state("scale", "ones")  # The inverse of the temperature.
        self.bias = self._state("bias", "zeros", (self.design.classes,))
        self.origin = self._state("origin", keras.initializers.Constant(NO_ROWS))
        self.turn = self._state("turn", "zeros")  # Where the next sample of rows starts.

    def call(self, logits: Tensor) -> Tensor:
        dtype = "float64" if "float64" in str(logits.dtype) else "float32"
        logits, scale, bias = (ops.cast(x, dtype) for x in (logits, self.scale, self.bias))
        logits = logits * scale + bias
        return mark(ops.softmax(logits), SHARES, source=logits)

    def compute_output_shape(self, input_shape: Any) -> Any:
        return input_shape

    def values(self) -> np.ndarray:
        return np.asarray(ops.convert_to_numpy(self.raw), float)

    def forecast(self, logits: np.ndarray, verbose: int) -> Forecast:
        """For `[rows, K]` logits as the network gives them."""
        scale, bias = map(ops.convert_to_numpy, (self.scale, self.bias))
        return Forecast(self.design, logits * scale + bias, self.values(), verbose)

    def last_steps(self) -> list[keras.Layer]:
        """This layer's `call`, in layers of Keras's own."""
        softmax = keras.layers.Activation("softmax", dtype="float32")
        if not self.built:
            return [softmax]
        scale, bias = map(ops.convert_to_numpy, (self.scale, self.bias))
        rescaling = keras.layers.Rescaling(float(scale), bias.tolist(), dtype="float32")
        return [rescaling, softmax] if scale != 1 or bias.any() else [softmax]

    def rescale(self, scale: float = 1.0, bias: Any = 0.0) -> None:
        self.scale.assign(np.float32(scale))
        self.bias.assign(np.full(self.bias.shape, bias, "float32"))

    def adopt(self, weights: np.ndarray, origin: int) -> None:
        self.raw.assign(weights.astype("float32"))
        self.origin.assign(np.float32(origin))

    def load_own_variables(self, store: Any) -> None:
        if self.built and len(store.keys()) == 4:  # As 0.3.0 saved it.
            values = self.upgraded(store["0"], store["1"])
            store = {str(index): value for index, value in enumerate(values)}
        super().load_own_variables(store)

    def upgraded(self, raw: Any, rate: Any) -> list[np.ndarray]:
        """The state for that of 0.3.0, which held the weights over a gain."""
        gain = self.design.filled(Weights(0.07, 0.02, 0.03, 0.07, 0.01, 0.02)) / np.asarray(rate)
        values = np.asarray(raw) * gain, 1, np.zeros(self.design.classes), TRAINING_ROWS, 0
        return [np.asarray(value, "float32") for value in values]

    def loss(self, targets: Tensor, logits: Tensor, weight: Tensor, origin: int | None) -> Tensor:
        """The weighted sum of the negative log likelihoods of `[rows, K]` targets.

        Its gradient in the logits is cross-entropy's. A bad target makes it infinite, and moves
        no weight. A training step names the `origin` of its rows, and they move the level.
        """
        checked = _spread.check_targets(self.resolution is None, targets, logits)
        if _backend.has_values(checked.fault) and (fault := int(ops.max(checked.fault))):
            raise ValueError(_spread.FAULTS[fault - 1])
        weight = weight * ops.sign(checked.total)
        values = 1 * ops.convert_to_tensor(self.raw)  # A copy, which the step does not move.
        rows = [targets, ops.stop_gradient(logits), weight]
        scored = rows if origin is None else self._sample(rows)
        mean_loss, slope, count = self._score(values, scored)
        loss = ops.where(ops.any(checked.fault > 0), math.inf, ops.sum(weight) * mean_loss)
        if origin is not None and self.trainable:
            self._follow(values, slope, count, origin)
        if self.resolution is None:
            weight = self._by_information(weight, checked.total, values[0])
        gradient = ops.stop_gradient(weight[:, None] * checked.residual)
        return _backend.with_gradient(loss, _rule, logits, gradient)

    def _score(self, values: Tensor, rows: list[Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        """The mean loss, its slope in the level, and the number of rows that count."""
        targets, logits, weight = rows
        column = weight[:, None]
        targets, logits = (ops.where(column == 0, 0.0, x) for x in (targets, logits))
        unknown = ops.tile(column * math.nan, (1, self.components * self.design.classes))
        scored = _spread.score_mixture(self.design, targets, logits, values + 0 * column, unknown)
        part = ops.divide_no_nan(weight, ops.sum(weight))
        count = ops.sum(ops.sign(ops.abs(weight)))
        return ops.sum(part * scored.loss), ops.sum(part * scored.in_weights[:, 0]), count

    def _follow(self, values: Tensor, slope: Tensor, count: Tensor, origin: int) -> None:
        """For normal errors, `excess` is their variance over the spread's, less 1."""
        excess = ops.nan_to_num(slope / ((self.design.classes - 1) / 2), 0.0, 0.0, 0.0)
        momentum = 1 - ops.exp(-count * _backend.num_shards() / _MEMORY)
        step = ops.log1p(ops.maximum(momentum * excess, -0.5))
        level = _backend.constant(self.design.filled(Weights(level=1)), values)
        self.raw.assign(values - step * level)
        self.origin.assign(origin + 0 * step)
        self.turn.assign(ops.mod(self.turn + 0.618034, 1.0))

    def _sample(self, arrays: list[Tensor]) -> list[Tensor]:
        """Evenly spaced rows, from a start that moves on in each step."""
        width, rows = self.design.classes * (self.components + 1), ops.shape(arrays[0])[0]
        whole, count = (max(entries // width, _FEWEST_ROWS) for entries in (_ALL_UP_TO, _SAMPLE))
        if not isinstance(rows, int):
            count = ops.where(rows <= whole, rows, count)
        elif rows <= whole:
            return arrays
        stride = ops.cast(rows, "float32") / ops.cast(count, "float32")
        places = (ops.cast(ops.arange(count), "float32") + self.turn) * stride
        places = ops.minimum(ops.cast(places, "int32"), rows - 1)
        places = ops.where(stride > 1, places, ops.cast(ops.arange(count), "int32"))
        return [ops.take(array, places, 0) for array in arrays]

    def _by_information(self, weight: Tensor, total: Tensor, level: Tensor) -> Tensor:
        """A row of N counts says N / (N + A) as much of the mean as its exact shares would."""
        share = total / (total + self.design.classes * ops.exp(level))
        return weight * share * ops.divide_no_nan(ops.sum(weight), ops.sum(weight * share))

    def _state(self, name: str, initializer: Any, shape: tuple[int, ...] = ()) -> keras.Variable:
        return self.add_weight(shape, initializer, trainable=False, aggregation="mean", name=name)


def _rule(upstream: Tensor, _: Tensor, gradient: Tensor) -> list[Tensor]:
    return [upstream * gradient, None]
