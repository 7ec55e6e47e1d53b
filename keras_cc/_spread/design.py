"""From wanted shares m and a few weights to a mixture of tilted Dirichlets whose mean is m.

docs/numerics.md has the formulas. Saved models depend on them, and on the numbers here.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from keras_cc._backend import Tensor, ops
from keras_cc._checks import CONCENTRATIONS
from keras_cc._kernel import Quadrature

# One more component, a broad Dirichlet of this weight, bounds what an extreme row can cost.
RESERVE = 1e-5
_SMALLEST_LOG_SHARE = math.log(1e-10)
_FAR_BELOW = -1e4  # Stands for the log of an absent class's share.
_MOST_CORRECTIONS = 24


class Weights(NamedTuple):
    """The parts of the spread's weights, along a last axis. Each is 0 for the Dirichlet of ones."""

    level: Any = 0  # The log concentration of a class with a uniform share.
    power: Any = 0  # How it follows the share, less 1.
    classes: Any = 0  # An offset to it for each class.
    trend: Any = 0  # How the level follows the root of each share.
    components: Any = 0  # An offset for each component.
    mixing: Any = 0  # How each class divides among the components.


class Mixture(NamedTuple):
    """`[rows, components, K]`, but `[rows, components, 1]` for the weights."""

    log_weight: Tensor
    shares: Tensor
    logits: Tensor
    alpha: Tensor


@dataclasses.dataclass(frozen=True)
class Spread:
    """The design for K classes. A `resolution` of None stands for counts."""

    classes: int
    components: int
    resolution: float | None

    @property
    def sizes(self) -> Weights:
        mixed = self.components if self.components > 1 else 0
        return Weights(1, 1, self.classes, self.classes, mixed, mixed * self.classes)

    @property
    def size(self) -> int:
        return int(sum(self.sizes))

    @property
    def highest(self) -> float:
        """The largest concentration. For counts, float32 would lose the gradient beyond it."""
        return CONCENTRATIONS[1] if self.resolution else 1e6

    def filled(self, values: Weights) -> np.ndarray:
        """A vector that holds a value for each part."""
        return np.repeat(np.array(values, float), self.sizes)

    def prior_precision(self) -> np.ndarray:
        return np.asarray(self.filled(Weights(10.0, 0.5, 1.0, 3.0, 1.0, 1.0)) ** -2)

    def apart(self, seed: int = 0) -> np.ndarray:
        """Weights that set the components a little apart, as a fit needs them at its start."""
        noise = np.random.default_rng(seed).normal(size=self.size)
        return np.asarray(noise * self.filled(Weights(components=0.3, mixing=0.3)))

    def padded(self, weights: np.ndarray) -> np.ndarray:
        """The weights of one component as this design's, whose components are then all alike."""
        missing = np.zeros((*weights.shape[:-1], self.size - weights.shape[-1]))
        return np.concatenate([weights, missing], -1)

    def shifted(self, weights: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """`[rows, size]` weights, with a number added to each row's level."""
        return np.asarray(weights + levels[:, None] * self.filled(Weights(level=1)))

    def split(self, weights: Tensor) -> Weights:
        ends = np.cumsum(self.sizes).tolist()
        return Weights(*(weights[..., a:b] for a, b in zip([0, *ends], ends, strict=False)))

    def mixture(
        self, outputs: Tensor, weights: Tensor, correction: Tensor | None = None
    ) -> Mixture:
        """For `[rows, K]` logits of m and `[rows, size]` weights, by plain operations.

        The last component is the reserve. Absent classes get finite stand-ins.
        """
        level, power, classes, trend, components, mixing = (x[:, None] for x in self.split(weights))
        absent = (outputs == -math.inf)[:, None]
        log_mean = _log_softmax(ops.maximum(outputs[:, None], -1e30), -1)
        log_mean = ops.where(absent, _FAR_BELOW, ops.maximum(log_mean, _SMALLEST_LOG_SHARE))
        roots = ops.exp(log_mean / 2) - self.classes**-0.5
        level = level + ops.sum(trend * roots, -1, keepdims=True)
        log_shares, log_weight, own = log_mean, ops.zeros_like(level), level + classes
        if self.components > 1:
            # In units of a class's own spread, so that precise shares get close components.
            mixing = ops.reshape(mixing, (-1, self.components, self.classes))
            joint = log_mean + _log_softmax(mixing * 2 * ops.rsqrt(1 + _exp(own)), 1)
            log_shares = _log_softmax(joint, -1)
            log_weight = ops.log(ops.sum(ops.exp(joint), -1, keepdims=True) + 1e-30)
            components = ops.reshape(components, (-1, self.components, 1))
            own = own + components - ops.sum(components, 1, keepdims=True) / self.components
        log_shares = ops.maximum(log_shares, _SMALLEST_LOG_SHARE - 5)
        uniform = math.log(self.classes)
        alpha = self._bounded(own + (1 + power) * (log_shares + uniform))
        shares = ops.exp(log_shares)
        rate = alpha * ops.exp(-log_shares)
        variance = ops.sum(ops.where(absent, 0.0, shares * shares / alpha), -1, keepdims=True)
        logits = 2 * ops.log1p(1 / (rate * variance)) - rate
        if correction is not None:
            logits = logits + correction * (1 + rate)
        broad = self._bounded((level + uniform) / 3 + ops.maximum(log_mean, _SMALLEST_LOG_SHARE))
        reserve = Mixture(0 * level + math.log(RESERVE), ops.exp(log_mean), 0 * broad, broad)
        fitted = Mixture(log_weight + math.log1p(-RESERVE), shares, logits, alpha)
        return Mixture(*(ops.concatenate(pair, 1) for pair in zip(fitted, reserve, strict=True)))

    def corrected(self, rough: Mixture, absent: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
        """Logits whose means are the components' shares, and the correction that gives them.

        It has no gradient. Only the rows marked in the `[rows, 1]` booleans `wanted` move.
        """
        absent = absent[:, None] | (rough.shares[:, :-1] < 0)
        start, shares, alpha, absent, wanted = (
            ops.reshape(x, (-1, self.classes))
            for x in (
                *(part[:, :-1] for part in (rough.logits, rough.shares, rough.alpha)),
                absent,
                wanted[:, None] & ~absent,
            )
        )
        rate = alpha / shares

        def correct(logits: Tensor, length: Tensor, last: Tensor, _: Tensor) -> tuple[Tensor, ...]:
            rows = Quadrature(ops.where(absent, -math.inf, logits), alpha)
            mean = ops.where(absent, shares, rows.outer(rows.mean()))
            miss = ops.log(shares / mean)
            far = (miss * miss * (alpha + 0.05) > 1e-4) | (ops.abs(shares - mean) > 1e-3)
            moves = ops.any(far & wanted, -1, keepdims=True)
            # A class that overshot takes shorter steps.
            length = ops.minimum(length * ops.where(miss * last < 0, 0.5, 1.2), 1.0)
            step = miss + ops.where(miss > 0, rate * miss, alpha / mean - rate)
            return ops.where(moves, logits + length * step, logits), length, miss, ops.any(moves)

        state = start, ops.ones_like(start), ops.zeros_like(start), ops.any(wanted)
        logits = ops.while_loop(lambda *x: x[-1], correct, state, _MOST_CORRECTIONS)[0]
        shape = -1, self.components, self.classes
        logits, correction = (
            ops.reshape(x, shape) for x in (logits, (logits - start) / (1 + rate))
        )
        return ops.concatenate([logits, rough.logits[:, -1:]], 1), correction

    def _bounded(self, log_alpha: Tensor) -> Tensor:
        alpha = _exp(log_alpha)
        return CONCENTRATIONS[0] + alpha / (1 + alpha / self.highest)


def _exp(values: Tensor) -> Tensor:
    return ops.exp(ops.minimum(values, 30.0))


def _log_softmax(values: Tensor, axis: int) -> Tensor:
    values = values - ops.stop_gradient(ops.max(values, axis, keepdims=True))
    return values - ops.log(ops.sum(ops.exp(values), axis, keepdims=True))
