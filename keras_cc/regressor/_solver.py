"""Fits the mean by cross-entropy, whose score is linear in y - m, and so unbiased for any spread.

Over the rows' variance, cross-entropy is a quasi-likelihood. Newton's method minimizes it with its
normal priors, and the rule of Fellner and Schall moves those. docs/numerics.md has the formulas.
"""

import copy

import numpy as np
from scipy import special

from keras_cc._spread import Progress, dispersion_of, row_variance
from keras_cc.regressor._curvature import Covariance, Curvature, gram
from keras_cc.regressor._mean import Mean, slopes_of
from keras_cc.regressor._rows import Rows, contrasts, of_groups

_INTERCEPT_RIDGE = 0.01
_MOST_ROUNDS = _MOST_STEPS = 60
_GUARD = 0.1  # This much of a made-up coefficient keeps each prior's variance above 0.


class Solver:
    """One fit. Features with the same `ridge_of` share a ridge; -1 is the intercept.

    A class that never occurs takes no part. Its share is what half a sighting would give it.
    """

    def __init__(self, rows: Rows, ridge_of: np.ndarray, resolution: float | None) -> None:
        occurs = rows.y.any(0) | (rows.y.any(0).sum() < 2)
        self.rows, self.ridge_of = rows._replace(present=rows.present & occurs), ridge_of
        self.basis, self.observed = contrasts(occurs), rows.shares()
        self.total = np.where(resolution is None, rows.y.sum(1), np.inf)
        sighting = (
            1 / (rows.weight @ self.total) if resolution is None else resolution / rows.weight.sum()
        )
        self.floor = np.where(occurs, 0, min(sighting, 1e-2) / 2)

        average = (rows.weight @ self.observed + 1e-9) / (rows.weight @ rows.present + 1e-9)
        self.coefficients = np.zeros((rows.x.shape[1], len(self.basis)))
        self.coefficients[0] = self.basis @ np.log(average)
        self.intercepts = np.zeros((rows.groups.max() + 1, len(self.basis)))
        self.dispersion = dispersion_of(self.observed, self.shares(), self.total, rows.weight)
        self.ridge = np.where(ridge_of < 0, _INTERCEPT_RIDGE, 1 / self._noise())
        self.group_variance = np.full(len(occurs), self._noise())  # For each class.
        self.free_rows, self.converged = rows.weight.sum(), True

    def run(self, progress: Progress) -> "Solver":
        """Fits the coefficients, their priors and the dispersion together."""
        fitted = np.array(np.inf)
        for round_number in range(_MOST_ROUNDS):
            progress.update(round_number / _MOST_ROUNDS)
            self._minimize()
            before, fitted = fitted, self._move_priors(self.curvature.covariance())
            count, dispersion = self.rows.weight.sum(), self.dispersion
            self.free_rows = count - np.sum(fitted) / len(self.basis)
            kept = max(self.free_rows / count, 0.05)
            self.dispersion = dispersion_of(
                self.observed, self.shares(), self.total, self.rows.weight, kept
            )
            change = np.log(row_variance(dispersion, self.total) * self.precision())
            if np.allclose(before, fitted, rtol=0.01, atol=0.03) and np.abs(change).max() < 0.01:
                break
        self._minimize()
        return self

    def with_ridge(self, ridge: np.ndarray) -> "Solver":
        """A new fit, with the other priors and the dispersion held."""
        other = copy.copy(self)
        other.ridge = np.where(self.ridge_of < 0, _INTERCEPT_RIDGE, ridge)
        other._minimize()
        return other

    def mean(self) -> Mean:
        fitted = self.coefficients, self.intercepts, self._new_group()
        return Mean(self.basis, self.floor, *fitted, self.curvature.covariance())

    def shares(self) -> np.ndarray:
        return np.asarray(np.exp(self._log_shares(self.coefficients, self.intercepts)))

    def precision(self) -> np.ndarray:
        return np.asarray(1 / row_variance(self.dispersion, self.total))

    def derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's `[D]` score and `[D, D]` information in its contrasts, without its weight."""
        shares, precision = self.shares(), self.precision()[:, None]
        score = precision * (self.observed - shares) @ self.basis.T
        return score, precision[..., None] * (self.basis @ slopes_of(shares, self.basis))

    def _log_shares(self, coefficients: np.ndarray, intercepts: np.ndarray) -> np.ndarray:
        z = self.rows.x @ coefficients + of_groups(intercepts, self.rows.groups)
        return np.asarray(
            special.log_softmax(np.where(self.rows.present, z @ self.basis, -1e30), 1)
        )

    def _new_group(self) -> np.ndarray:
        return np.asarray((self.basis * self.group_variance) @ self.basis.T)

    def _noise(self) -> float:
        """The variance with which a typical row measures one contrast."""
        information = np.trace(self.derivatives()[1], 0, 1, 2)
        return float(len(self.basis) / max(np.average(information, weights=self.rows.weight), 1e-3))

    def _minimize(self) -> None:
        rows, group_precision = self.rows, np.linalg.inv(self._new_group())
        weight = rows.weight * self.precision()
        entropy = special.xlogy(self.observed, self.observed)

        def objective(coefficients: np.ndarray, intercepts: np.ndarray) -> float:
            divergence = entropy - self.observed * self._log_shares(coefficients, intercepts)
            prior = self.ridge @ (coefficients**2).sum(1)
            prior = prior + np.vdot(intercepts @ group_precision, intercepts)
            return float(weight @ divergence.sum(1) + prior / 2)

        for _ in range(_MOST_STEPS):
            point, (score, blocks) = (self.coefficients, self.intercepts), self.derivatives()
            score, blocks = rows.weight[:, None] * score, rows.weight[:, None, None] * blocks
            try:
                self.curvature = Curvature(rows, blocks, self.ridge, group_precision)
            except np.linalg.LinAlgError:
                raise ValueError(
                    "The fit failed numerically. Check for sample weights of an extreme size, and "
                    "leave out any column of X that repeats others."
                ) from None
            scores = (
                rows.x.T @ score - self.ridge[:, None] * self.coefficients,
                rows.membership() @ score - self.intercepts @ group_precision,
            )
            steps = self.curvature.solve(*scores)
            if sum(map(np.vdot, steps, scores)) < 1e-6:
                return
            value = objective(*point)
            for length in 0.5 ** np.arange(30):
                trial = [start + length * step for start, step in zip(point, steps, strict=True)]
                if objective(*trial) < value:
                    self.coefficients, self.intercepts = trial
                    break
            else:  # What is left to gain is below the objective's rounding.
                return
        self.converged = False

    def _move_priors(self, covariance: Covariance) -> np.ndarray:
        """Each prior's variance becomes what its values hold, over how many of them were fitted.

        Returns those effective numbers.
        """
        size, noise = len(self.basis), self._noise()
        of_features = size - self.ridge * (covariance.shared**2).sum((1, 2))
        fitted, ridge = [of_features[0]], self.ridge.copy()
        for label in np.unique(self.ridge_of[1:]):
            own = self.ridge_of == label
            count = max(self.rows.x[:, own].any(0).sum(), 1)
            fitted.append(max(of_features[own].sum(), 0))
            held = (self.coefficients[own] ** 2).sum()
            ridge[own] = (fitted[-1] + _GUARD) / (held + _GUARD * noise / count)
        self.ridge = ridge
        if groups := len(self.intercepts):
            # From a group's contrasts to the likeliest intercept of each class.
            to_classes = np.linalg.solve(self._new_group(), self.basis) * self.group_variance
            unknown = (gram(covariance.of_groups) + gram(covariance.own)).sum(0)
            learned = groups * self._new_group() - unknown
            of_classes = ((learned @ to_classes) * to_classes).sum(0) / self.group_variance
            held = ((self.intercepts @ to_classes) ** 2).sum(0)
            self.group_variance = (held + _GUARD * noise) / (of_classes.clip(0) + _GUARD)
            fitted.append(of_classes.sum())
        return np.array(fitted)
