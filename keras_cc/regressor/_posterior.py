"""A fit's normal posterior, and the predictions that average over it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from keras_cc._family import Spread, interval_of
from keras_cc.regressor._curvature import Covariance, gram
from keras_cc.regressor._problem import Information, Rows, contrasts, logits_of, score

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

    def mean(self, rows: Rows) -> np.ndarray:
        """A new group's shares are averaged over its intercepts."""
        z, new = self._z(rows), rows.groups < 0
        shares = special.softmax(logits_of(z, rows.present), 1)
        if len(self.intercepts):
            shifts = _nodes(z.shape[1], 256) @ np.linalg.cholesky(self.new_group).T
            each = (
                special.softmax(logits_of(z[new] + shift, rows.present[new]), 1) for shift in shifts
            )
            shares[new] = sum(each) / len(shifts)
        return np.asarray(shares)

    def interval(self, rows: Rows, level: float, total: np.ndarray | None) -> np.ndarray:
        """Doubt about the logits is a normal in each share's log odds."""
        logits, basis = logits_of(self._z(rows), rows.present), contrasts(self.spread.classes)
        noise = np.empty_like(logits)
        for part, covariance in self._covariances(rows):
            others = np.where(
                np.eye(basis.shape[1], dtype=bool), -1e30, logits[part, None].clip(-1e29)
            )
            slopes = basis.T - special.softmax(others, -1) @ basis.T
            noise[part] = np.sqrt(((slopes @ covariance) * slopes).sum(-1))
        # The spread and the groups' variance are estimates too, so the level is Student's.
        freedom = np.full((len(logits), 1), self._freedom(self.free_rows))
        if len(self.intercepts):
            freedom[rows.groups < 0] = self._freedom(min(self.free_rows, len(self.intercepts) - 1))
        tail = stats.norm.cdf(stats.t.ppf((1 - level) / 2, freedom))
        return interval_of(self.spread, logits, self.weights, tail, total, noise)

    def log_likelihood(self, rows: Rows) -> np.ndarray:
        """The likelihood averaged over the logits, by importance sampling about each row's mode."""
        return np.concatenate(
            [
                self._averaged(
                    Rows(*(values[part] for values in rows)), np.linalg.cholesky(covariance)
                )
                for part, covariance in self._covariances(rows)
            ]
        )

    def summary(self, changes: np.ndarray, level: float) -> list[np.ndarray]:
        """For `[n, features]` changes: `[n, K]` estimates, standard errors, and ends."""
        basis = contrasts(self.spread.classes)
        estimate = changes @ self.effects @ basis
        error = np.linalg.norm(basis.T @ np.tensordot(changes, self.effects_factor, 1), axis=-1)
        units = (
            min(self.free_rows, len(self.intercepts) - 1)
            if len(self.intercepts)
            else self.free_rows
        )
        half = error * stats.t.ppf((1 + level) / 2, self._freedom(units))
        return [estimate, error, estimate - half, estimate + half]

    def _freedom(self, units: float) -> float:
        """The classes share a part of what they know of the spread."""
        return max(units, 1.0) * min(self.spread.classes - 1, 1.5) + 1

    def _z(self, rows: Rows) -> np.ndarray:
        return np.asarray(rows.x @ self.coefficients + _of_groups(self.intercepts, rows.groups, 0))

    def _covariances(self, rows: Rows) -> Iterator[tuple[slice, np.ndarray]]:
        """That of each row's contrasts, for a slice of the rows at a time."""
        shared, of_groups, own = self.covariance
        step = max(2**23 // shared[0].size, 1)
        for start in range(0, len(rows.x), step):
            part = slice(start, start + step)
            groups = rows.groups[part]
            factor = np.tensordot(rows.x[part], shared, 1) + _of_groups(of_groups, groups, 0)
            yield part, gram(factor) + _of_groups(gram(own), groups, self.new_group)

    def _averaged(self, rows: Rows, factor: np.ndarray) -> np.ndarray:
        z = self._z(rows)

        def at(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """Minus the log of the likelihood times the standard normal, and its gradient."""
            found = score(self.spread, rows, z + _times(factor, point), self.weights, None)
            return found.loss + (point**2).sum(1) / 2, _times(
                factor.swapaxes(1, 2), found.in_outputs
            ) + point

        def near(point: np.ndarray) -> tuple[Information, np.ndarray]:
            """The information there, and a factor of the inverse Hessian that it gives."""
            moved = z + _times(factor, point)
            information = Information.of(
                self.spread, rows, moved, score(self.spread, rows, moved, self.weights, None)
            )
            hessian = factor.swapaxes(1, 2) @ information.blocks() @ factor + np.eye(z.shape[1])
            return information, np.linalg.inv(np.linalg.cholesky(hessian)).swapaxes(1, 2)

        # The search starts towards the row's own shares. Far from them, the likelihood is flat.
        information, root = near(np.zeros_like(z))
        ratio = rows.y / rows.y.sum(1, keepdims=True) / np.maximum(information.shares, 1e-10)
        miss = np.log((ratio * information.precision + 0.5) / (information.precision + 0.5))
        push = _times(information.blocks(), miss @ contrasts(self.spread.classes).T)
        mode, length = _times(gram(root) @ factor.swapaxes(1, 2), push), np.ones((len(z), 1))
        (value, slope), root = at(mode), near(mode)[1]
        for _ in range(_NEWTON_STEPS):
            trial = mode - length * _times(gram(root), slope)
            new_value, new_slope = at(trial)
            better = (new_value < value)[:, None]
            mode, slope = np.where(better, trial, mode), np.where(better, new_slope, slope)
            value, length = np.fmin(value, new_value), np.where(better, length, length / 3)
        nodes, root = _nodes(z.shape[1], 32), near(mode)[1]
        logs = [node @ node / 2 - at(mode + root @ node)[0] for node in nodes]
        return np.asarray(
            special.logsumexp(logs, 0) - np.log(len(nodes)) + np.linalg.slogdet(root)[1]
        )


def _of_groups(values: np.ndarray, groups: np.ndarray, unknown: np.ndarray | float) -> np.ndarray:
    """Each row's entry of `values`; the group -1 gets `unknown`."""
    return np.asarray(np.concatenate([values, np.zeros((1, *values.shape[1:])) + unknown])[groups])


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.asarray((matrices @ vectors[..., None])[..., 0])


def _nodes(size: int, count: int) -> np.ndarray:
    """At least `count` fixed points whose first three moments are the standard normal's."""
    half = max(count // 2, size + 2)
    rng = np.random.default_rng(0)
    levels = rng.permuted(np.tile((np.arange(half) + 0.5) / half, (size, 1)), axis=1).T
    draws = stats.norm.ppf((1 + levels) / 2) * rng.choice([-1, 1], levels.shape)
    left, _, right = np.linalg.svd(draws, full_matrices=False)
    return np.asarray(np.vstack([left @ right, -left @ right]) * half**0.5)
