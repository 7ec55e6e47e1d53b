"""The weights of the spread, and how a step trains them and the network."""

import contextlib
import math
from typing import Any

import keras
import numpy as np
from keras import ops

from keras_cc import _backend, _family
from keras_cc._backend import Tensor
from keras_cc._family import Spread, Weights

# How far Adam moves each part in a step, whatever its rate, down to `_LOWEST_RATE`.
_STEPS, _LOWEST_RATE = Weights(0.07, 0.02, 0.03, 0.07, 0.01, 0.02), 1e-3
# Above this many entries, a training step scores a sample of about this many, or of this many rows.
_ALL_UP_TO, _SAMPLE, _FEWEST_ROWS = 4096, 1536, 16
# A network fits its own rows too well, which matters if they are few. So the spread's shape gets
# firmer priors, and the components' offsets are held this far apart, for heavier tails. And as in
# REML, this many rows of shares are taken to say nothing of the level.
_FIRMER, _APART, _FITTED_ROWS = Weights(1, 2, 2, 1, 4, 4), 1.25, 4
_MEMORY = 512  # The rows over which the level's gradient is averaged.


class SpreadLayer(keras.Layer):
    """The softmax of `[..., K]` logits, and the weights that give it a distribution.

    The weights are stored over a gain, which follows the optimizer's rate. So they settle in about
    a hundred steps, under the same optimizer as the network.
    """

    def __init__(self, components: int, resolution: float | None) -> None:
        super().__init__(dtype="float32", autocast=False, name="spread")
        self.components, self.resolution, self.supports_masking = components, resolution, True
        self.rate = self._state("rate", keras.initializers.Constant(_LOWEST_RATE))
        self.steps = self._state("steps_in_an_epoch", keras.initializers.Constant(100.0))
        # A running sum of the level's gradient, its weight, and where the next sample starts.
        self.trail = self._state("trail", "zeros", (3,))

    def build(self, input_shape: Any) -> None:
        self.design = Spread(int(input_shape[-1]), self.components, self.resolution)
        start = (self.design.start() + self._centre()) / self._steps() * _LOWEST_RATE
        self.raw = self.add_weight(
            start.shape, keras.initializers.Constant(start.tolist()), name="raw"
        )

    def call(self, logits: Tensor) -> Tensor:
        return ops.softmax(
            logits if "float64" in str(logits.dtype) else ops.cast(logits, "float32")
        )

    def compute_output_shape(self, input_shape: Any) -> Any:
        return input_shape

    def values(self) -> np.ndarray:
        raw, rate = map(ops.convert_to_numpy, (self.raw, self.rate))
        return np.asarray(raw * self._steps() / rate)

    def follow(self, optimizer: Any) -> None:
        """Suits the gain to the optimizer's rate, and leaves the values as they are."""
        rate = max(_highest_rate(optimizer), _LOWEST_RATE)
        if self.built:
            self.raw.assign(self.raw * (rate / self.rate))
        self.rate.assign(rate)

    def loss(self, targets: Tensor, logits: Tensor, weight: Tensor, training: bool) -> Tensor:
        """The weighted sum of the negative log likelihoods of `[rows, K]` targets.

        Its gradient in the logits is cross-entropy's. A bad target makes it infinite, and moves
        no weight.
        """
        checked = _family.check_targets(self.resolution is None, targets, logits)
        if _backend.has_values(checked.fault) and (fault := int(ops.max(checked.fault))):
            raise ValueError(_family.FAULTS[fault - 1])
        weight = weight * ops.sign(checked.total)
        raw = ops.convert_to_tensor(self.raw)
        gain = _backend.constant(self._steps(), raw) / self.rate
        values = ops.stop_gradient(raw) * gain

        rows = [targets, ops.stop_gradient(logits), weight[:, None]]
        picked, outputs, part = self._sample(rows) if training else rows
        picked, outputs = (ops.where(part == 0, 0.0, x) for x in (picked, outputs))
        unknown = ops.tile(part * math.nan, (1, self.components * self.design.classes))
        scored = _family.score_mixture(
            self.design, picked, outputs, values + 0 * part, unknown, not training
        )
        whole, seen = ops.sum(weight), ops.sum(part)
        part = ops.divide_no_nan(part, seen)
        loss = whole * ops.sum(part[:, 0] * scored.loss)
        loss = ops.where(ops.any(checked.fault > 0), math.inf, loss)

        # Each row bears its share of the prior, so the weights' scale does not matter.
        size, kept = self.design.classes, ops.sum(ops.sign(ops.abs(weight)))
        each = ops.divide_no_nan(1.0, kept * self.steps * _backend.num_shards())
        fitted = Weights(level=_FITTED_ROWS * (size - 1) / 2 if self.resolution else 0)
        precision = self.design.prior_precision() * self.design.filled(_FIRMER)
        # Adam ignores this scale. It suits plain gradient descent, which does not.
        scale = Weights(1 / size, 1 / size, 1, 1 / size, 1 / size, 1)
        fitted, precision, centre, scale = (
            _backend.constant(x, raw)
            for x in (
                self.design.filled(fitted),
                precision,
                self._centre(),
                self.design.filled(scale),
            )
        )
        slope = ops.sum(part * scored.in_weights, 0) + each * fitted
        if training and self.trainable:
            self._record(slope[0], ops.sum(ops.sign(ops.abs(part))))
        in_raw = whole * (slope + each * precision * (values - centre)) * scale
        if self.resolution is None:
            weight = self._by_information(weight, checked.total, values[0])
        in_logits = weight[:, None] * checked.residual
        return _backend.with_gradient(
            loss, _rule, logits, raw, *map(ops.stop_gradient, (in_logits, in_raw))
        )

    def unsettled(self) -> float:
        """About how far the level is from its best value, as the log of a factor."""
        total, weight, _ = ops.convert_to_numpy(self.trail)
        return float(-total / weight / ((self.design.classes - 1) / 2)) if weight else 0.0

    def _sample(self, arrays: list[Tensor]) -> list[Tensor]:
        """Evenly spaced rows, from a start that moves on in each step."""
        width, rows = self.design.classes * (self.components + 1), ops.shape(arrays[0])[0]
        whole, count = (max(entries // width, _FEWEST_ROWS) for entries in (_ALL_UP_TO, _SAMPLE))
        if not isinstance(rows, int):
            count = ops.where(rows <= whole, rows, count)
        elif rows <= whole:
            return arrays
        stride = ops.cast(rows, "float32") / ops.cast(count, "float32")
        places = (ops.cast(ops.arange(count), "float32") + self.trail[2]) * stride
        places = ops.minimum(ops.cast(places, "int32"), rows - 1)
        places = ops.where(stride > 1, places, ops.cast(ops.arange(count), "int32"))
        return [ops.take(array, places, 0) for array in arrays]

    def _record(self, slope: Tensor, rows: Tensor) -> None:
        total, weight, start = ops.unstack(ops.convert_to_tensor(self.trail), 3)
        kept, start = ops.exp(-rows / _MEMORY), start + 0.618034
        self.trail.assign(
            ops.stack([kept * total + rows * slope, kept * weight + rows, start - ops.floor(start)])
        )

    def _by_information(self, weight: Tensor, total: Tensor, level: Tensor) -> Tensor:
        """A row of N counts says N / (N + A) as much of the mean as its exact shares would."""
        share = total / (total + self.design.classes * ops.exp(level))
        return weight * share * ops.divide_no_nan(ops.sum(weight), ops.sum(weight * share))

    def _centre(self) -> np.ndarray:
        centre = np.zeros(self.design.size)
        offsets = self.design.split(centre).components
        offsets[:] = np.linspace(-_APART, _APART, len(offsets))
        return centre

    def _steps(self) -> np.ndarray:
        return self.design.filled(_STEPS)

    def _state(self, name: str, initializer: Any, shape: tuple[int, ...] = ()) -> keras.Variable:
        return self.add_weight(shape, initializer, trainable=False, aggregation="mean", name=name)


def _rule(upstream: Tensor, _: Tensor, __: Tensor, *gradients: Tensor) -> list[Tensor]:
    return [*(upstream * gradient for gradient in gradients), None, None]


def _highest_rate(optimizer: Any) -> float:
    """The learning rate, or a schedule's highest."""
    if optimizer is None:
        return 0.0
    # An optimizer shows its schedule only in its config, and a user's own may have none.
    with contextlib.suppress(NotImplementedError, TypeError, ValueError):
        config = getattr(optimizer, "inner_optimizer", optimizer).get_config()["learning_rate"]
        if isinstance(config, dict) and config["class_name"] not in ("function", "__lambda__"):
            schedule = keras.optimizers.schedules.deserialize(config)
            return max(float(schedule(step)) for step in (0, *(2**n for n in range(20))))
    return float(ops.convert_to_numpy(optimizer.learning_rate))
