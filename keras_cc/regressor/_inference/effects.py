"""Effects, contrasts and the intervals of means, from a fit with next to no ridge."""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

from keras_cc.regressor._inference.errors import Errors
from keras_cc.regressor._mean import Mean
from keras_cc.regressor._rows import Rows, of_groups
from keras_cc.regressor._solver import Solver

# A prior of about 2 in log shares for a standard deviation. It keeps finite what the data cannot.
WEAK_RIDGE = 0.3


class Estimates(NamedTuple):
    """Arrays of one shape, with the shares last. NaN degrees of freedom mark what has no test."""

    value: np.ndarray
    error: np.ndarray
    freedom: np.ndarray
    few: np.ndarray  # For each but the last axis: whether the model's errors stood in.

    def columns(self, level: float, p_values: bool) -> dict[str, np.ndarray]:
        freedom = np.where(np.isnan(self.freedom), np.inf, self.freedom)
        half = self.error * stats.t.ppf((1 + level) / 2, freedom)
        found = {"estimate": self.value, "standard_error": self.error}
        found = found | {"low": self.value - half, "high": self.value + half}
        if p_values:
            with np.errstate(divide="ignore", invalid="ignore"):
                p = 2 * stats.t.sf(np.abs(self.value / self.error), self.freedom)
            found = found | {"p_value": p, "q_value": np.apply_along_axis(_q_values, -1, p)}
        return {name: values.ravel() for name, values in found.items()}


def _q_values(p: np.ndarray) -> np.ndarray:
    q, tested = p.copy(), ~np.isnan(p)
    q[tested] = stats.false_discovery_control(p[tested])
    return q


class Effects(NamedTuple):
    mean: Mean
    errors: Errors
    varies: np.ndarray  # For each feature.

    @classmethod
    def of(cls, solver: Solver, free_rows: float) -> "Effects":
        mean, varies = solver.mean(), np.asarray(solver.rows.x.any(0))
        return cls(mean, Errors.of(solver, mean.covariance, free_rows), varies)

    def summary(self, changes: np.ndarray, reference: int | None) -> Estimates:
        """For `[n, features]` changes, of which the first is the intercept.

        A constant column, and a class that never occurs, get no effect and the prior's error.
        """
        mean, seen = self.mean, changes * self.varies
        to_shares = mean.basis.T if reference is None else mean.basis.T - mean.basis.T[reference]
        value = seen @ mean.coefficients @ to_shares.T
        few = self.errors.rest_on_few(seen)
        gradients = to_shares @ np.tensordot(seen, mean.covariance.shared, 1)
        error, freedom = self.errors.of_gradients(gradients, few[:, None])

        unknown = ~seen.any(1, keepdims=True) | (mean.floor > 0)
        lost = special.logsumexp(value[0], b=mean.floor == 0) + np.log(mean.floor[mean.floor > 0])
        value = np.where(unknown, 0, value)
        value[0, mean.floor > 0] = lost
        of_prior = np.linalg.norm(changes, axis=1, keepdims=True) / WEAK_RIDGE**0.5
        error = np.where(unknown, of_prior, error) * (np.arange(len(mean.floor)) != reference)
        return Estimates(value, error, np.where(unknown | (error == 0), np.nan, freedom), few)

    def contrast(self, rows: Rows, baseline: Rows) -> Estimates:
        """The difference of the mean shares over two tables, by the delta method."""
        value, gradient, in_groups, direction = map(
            np.subtract, *map(self._averages, (rows, baseline))
        )
        own = ((in_groups @ self.mean.covariance.own) ** 2).sum((0, 2))
        few = self.errors.rest_on_few(direction[None])
        error, freedom = self.errors.of_gradients(gradient, few, own)
        return Estimates(value, error, np.where(self.mean.floor > 0, np.nan, freedom), few)

    def interval(self, rows: Rows, level: float) -> tuple[np.ndarray, np.ndarray]:
        """`[2, rows, K]` ends for the expected shares, from their log odds; and `Estimates.few`."""
        step = max(2**11 // len(self.mean.floor), 1)
        parts = [self._log_odds(rows.take(slice(i, i + step))) for i in range(0, len(rows.x), step)]
        odds = Estimates(*map(np.concatenate, zip(*parts, strict=True)))
        columns = odds.columns(level, False)
        ends = special.expit([columns["low"], columns["high"]])
        return ends.reshape(2, *odds.value.shape), odds.few

    def _log_odds(self, rows: Rows) -> Estimates:
        shares, covariance = self.mean.shares(rows), self.mean.covariance
        slopes = self.mean.slopes(rows) / np.maximum(shares * (1 - shares), 1e-12)[..., None]
        gradients = np.concatenate([slopes[part] @ f for part, f in covariance.factors(rows)])
        own = ((slopes @ of_groups(covariance.own, rows.groups)) ** 2).sum(-1)
        few = self.errors.rest_on_few(rows.x)
        error, freedom = self.errors.of_gradients(gradients, few[:, None], own)
        error = np.where(self.mean.floor > 0, WEAK_RIDGE**-0.5, error)
        return Estimates(special.logit(shares), error, freedom, few)

    def _averages(self, rows: Rows) -> list[np.ndarray]:
        """The mean shares, their gradients in the coefficients and the intercepts, and mean x."""
        covariance, slopes = self.mean.covariance, self.mean.slopes(rows) / len(rows.x)
        known, in_groups = rows.groups >= 0, np.zeros((len(covariance.own), *slopes.shape[1:]))
        np.add.at(in_groups, rows.groups[known], slopes[known])
        gradient = np.tensordot(
            np.tensordot(rows.x.T, slopes, 1), covariance.shared, ((0, 2), (0, 1))
        )
        gradient = gradient + np.tensordot(in_groups, covariance.of_groups, ((0, 2), (0, 1)))
        return [self.mean.shares(rows).mean(0), gradient, in_groups, rows.x.mean(0)]
