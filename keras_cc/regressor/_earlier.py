"""What a pickle from 0.3.0 holds in place of `Predictions` and `Effects`, and its answers.

That is a normal posterior, over which its predictions average. No new fit makes one.
"""

import sys
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from keras_cc import _spread
from keras_cc._spread import Forecast, Scored, Spread, score_rows
from keras_cc.regressor._curvature import Covariance, gram
from keras_cc.regressor._inference.effects import Estimates
from keras_cc.regressor._mean import Mean
from keras_cc.regressor._rows import Rows, contrasts, normal_nodes, times

# A pickle names each class by the module that held it.
sys.modules["keras_cc._family.spread"] = _spread
sys.modules["keras_cc.regressor._posterior"] = sys.modules[__name__]

_NEWTON_STEPS = 6


class Posterior(NamedTuple):
    """The coefficients are in K - 1 contrasts, and for scaled features."""

    spread: Spread
    weights: np.ndarray
    coefficients: np.ndarray
    intercepts: np.ndarray
    covariance: Covariance
    new_group: np.ndarray  # The covariance of an unknown group's intercepts.
    free_rows: float  # The rows, less the coefficients that they fitted.
    effects: np.ndarray  # The coefficients without their ridge,
    effects_factor: np.ndarray  # and a factor of their covariance.

    def shares(self, rows: Rows) -> np.ndarray:
        return self._mean().shares(rows)

    def interval(self, rows: Rows, level: float, total: np.ndarray | None) -> np.ndarray:
        """Doubt about the logits is a normal in each share's log odds."""
        mean = self._mean()
        logits = self._logits(rows, mean.contrasts(rows))
        is_own = np.eye(self.spread.classes, dtype=bool)
        others = special.softmax(np.where(is_own, -1e30, logits[:, None].clip(-1e29)), -1)
        slopes = mean.basis.T - others @ mean.basis.T
        noise = np.sqrt((slopes @ self.covariance.of_rows(rows, self.new_group) * slopes).sum(-1))
        freedom = np.where(rows.groups < 0, self._freedom(True), self._freedom(False))
        tail = stats.norm.cdf(stats.t.ppf((1 - level) / 2, freedom[:, None]))
        return Forecast(self.spread, logits, self.weights).interval(tail, total, noise)

    def summary(self, changes: np.ndarray, reference: None) -> Estimates:
        basis = self._mean().basis
        error = np.linalg.norm(basis.T @ np.tensordot(changes, self.effects_factor, 1), axis=-1)
        freedom = np.full(error.shape, self._freedom(True))
        return Estimates(changes @ self.effects @ basis, error, freedom, np.zeros(len(error), bool))

    def log_likelihood(self, rows: Rows) -> np.ndarray:
        """The likelihood averaged over the logits, by importance sampling about each row's mode."""
        z, basis = self._mean().contrasts(rows), self._mean().basis
        factor = np.linalg.cholesky(self.covariance.of_rows(rows, self.new_group))

        def score(point: np.ndarray) -> Scored:
            logits = self._logits(rows, z + times(factor, point))
            return score_rows(self.spread, rows.y, logits, self.weights)

        def at(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """Minus the log of the likelihood times the standard normal, and its gradient."""
            found = score(point)
            slope = times(factor.swapaxes(1, 2), found.in_outputs @ basis.T) + point
            return found.loss + (point**2).sum(1) / 2, slope

        def near(point: np.ndarray) -> tuple[np.ndarray, ...]:
            """The shares there, their precision and information, and the root of a covariance."""
            found = score(point)
            shares = special.softmax(self._logits(rows, z + times(factor, point)), 1)
            logs = np.log(found.alpha.reshape(len(z), -1, self.spread.classes))
            alpha = np.exp(np.einsum("rc,rck->rk", np.exp(found.log_weight), logs))
            expected = rows.y.sum(1, keepdims=True) * shares
            exact = 1.0 if self.spread.resolution else expected / (expected + alpha + 1)
            precision = rows.present * exact * (alpha + 0.5)
            slopes = basis - (shares @ basis.T)[..., None]
            blocks = (slopes * precision[:, None]) @ slopes.swapaxes(1, 2)
            hessian = factor.swapaxes(1, 2) @ blocks @ factor + np.eye(z.shape[1])
            return (
                shares,
                precision,
                blocks,
                np.linalg.inv(np.linalg.cholesky(hessian)).swapaxes(1, 2),
            )

        # The search starts towards the row's own shares. Far from them, the likelihood is flat.
        shares, precision, blocks, root = near(np.zeros_like(z))
        ratio = rows.shares() / np.maximum(shares, 1e-10)
        push = times(blocks, np.log((ratio * precision + 0.5) / (precision + 0.5)) @ basis.T)
        mode, length = times(gram(root) @ factor.swapaxes(1, 2), push), np.ones((len(z), 1))
        (value, slope), root = at(mode), near(mode)[-1]
        for _ in range(_NEWTON_STEPS):
            trial = mode - length * times(gram(root), slope)
            new_value, new_slope = at(trial)
            better = (new_value < value)[:, None]
            mode, slope = np.where(better, trial, mode), np.where(better, new_slope, slope)
            value, length = np.fmin(value, new_value), np.where(better, length, length / 3)
        nodes, root = normal_nodes(z.shape[1], 32), near(mode)[-1]
        logs = [node @ node / 2 - at(mode + root @ node)[0] for node in nodes]
        return np.asarray(
            special.logsumexp(logs, 0) - np.log(len(nodes)) + np.linalg.slogdet(root)[1]
        )

    def _mean(self) -> Mean:
        used = np.ones(self.spread.classes, bool)
        fitted = self.coefficients, self.intercepts, self.new_group, self.covariance
        return Mean(contrasts(used), 0.0 * used, *fitted)

    def _logits(self, rows: Rows, z: np.ndarray) -> np.ndarray:
        return np.where(rows.present, z @ self._mean().basis, -np.inf)

    def _freedom(self, across_groups: bool) -> float:
        """Student's. The classes share a part of what they know of the spread."""
        groups = len(self.intercepts) if across_groups else 0
        units = min(self.free_rows, groups - 1) if groups else self.free_rows
        return max(units, 1.0) * min(self.spread.classes - 1, 1.5) + 1
