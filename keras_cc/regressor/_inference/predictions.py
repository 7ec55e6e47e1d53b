"""The distribution of a new row: a mean with its ridge, and a spread from leave-one-out logits.

Those logits already hold the coefficients' error. A row's level is offset by the log of its own
variance about the fitted mean, so the intervals widen away from the data.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from keras_cc._spread import (
    AUTOMATIC_COUNTS,
    Fit,
    Forecast,
    Observed,
    Progress,
    Spread,
    fit_spread,
    mixture_for,
    most_rows,
)
from keras_cc.regressor._inference.leave_out import leave_out_groups, leave_out_rows
from keras_cc.regressor._mean import Mean, slopes_of
from keras_cc.regressor._rows import Rows
from keras_cc.regressor._solver import Solver

_RIDGE_STEP, _MOST_RIDGE_STEPS = 3.0, 6


class Predictions(NamedTuple):
    mean: Mean
    dispersion: float
    columns: np.ndarray  # The features that the level depends on,
    bounds: np.ndarray  # and their range in the fit. It follows none of them further.
    spreads: tuple[Fit, ...] = ()  # With groups, the second is for a new one.

    def shares(self, rows: Rows) -> np.ndarray:
        return self.mean.shares(rows)

    def forecast(self, rows: Rows) -> Forecast:
        new_group = self.mean.new_group * (len(self.mean.intercepts) > 0)
        seen = self.observed(rows, None, self.mean.covariance.of_rows(rows, new_group))
        known, new = self.spreads[0], self.spreads[-1]
        is_new = (rows.groups < 0) & (len(self.spreads) > 1)
        offset = np.where(is_new, new.offset_for(seen), known.offset_for(seen))
        if not is_new.any():
            return Forecast(known.design, seen.logits, known.weights, offset)
        weights = np.where(is_new[:, None], new.weights, new.design.padded(known.weights))
        return Forecast(new.design, seen.logits, weights, offset)

    def interval(self, rows: Rows, level: float, total: Any) -> np.ndarray:
        return self.forecast(rows).interval(level, total)

    def log_likelihood(self, rows: Rows) -> np.ndarray:
        return self.forecast(rows).log_likelihood(rows.y).astype(float)

    def widened(self, solver: Solver) -> "Predictions":
        """The spread took its rows' errors as independent, but they share the coefficients'.

        For f free rows of n, the errors have at least f² / n degrees of freedom in each contrast.
        The spread widens as Student's 90% interval does from n of them to those.
        """
        count = solver.rows.weight.sum()
        freedom = np.maximum([max(solver.free_rows, 0) ** 2 / count, count], 1) * len(solver.basis)
        wider, fitted = stats.t.ppf(0.95, freedom)
        change = np.array([2 * np.log(fitted / wider)])
        spreads = (f._replace(weights=f.design.shifted(f.weights, change)[0]) for f in self.spreads)
        return self._replace(spreads=tuple(spreads))

    def observed(self, rows: Rows, z: np.ndarray | None, covariance: np.ndarray) -> Observed:
        """The rows as the spread sees them, from their contrasts and the covariance of those."""
        shares = self.mean.shares(rows, z)
        logits = np.where(rows.present, np.log(np.maximum(shares, 1e-300)), -np.inf)
        offset = -np.log(self.dispersion + self.variance(rows, shares, covariance))
        features = np.clip(rows.x[:, self.columns], *self.bounds)
        return Observed(logits, rows.y, rows.weight, features, offset)

    def variance(self, rows: Rows, shares: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """What doubt about each row's contrasts adds to its dispersion."""
        information = self.mean.basis @ slopes_of(shares, self.mean.basis)
        free = np.maximum((rows.present & (self.mean.floor == 0)).sum(1) - 1, 1)
        return np.asarray((information * covariance).sum((1, 2)).clip(0) / free)


class Search:
    """Chooses the ridge and the components by the likelihood of the rows that are left out."""

    def __init__(
        self,
        rows: Rows,
        columns: np.ndarray,
        resolution: float | None,
        report: Callable[..., None],
        progress: Progress,
    ) -> None:
        self.rows, self.columns, self.report = rows, columns, report
        self.progress = progress
        self.design = Spread(rows.y.shape[1], 1, resolution)

    def run(
        self, solver: Solver, components: int | None, seed: int
    ) -> tuple[Predictions, list[Observed]]:
        """Returns the rows that each spread was fitted to, as well."""
        held_out = self._held_out(solver)[1]
        pilots = [fit_spread(self.design, rows, progress=self.progress) for rows in held_out]
        predictions, held_out = self._best_ridge(solver, pilots)
        singles = [
            fit_spread(self.design, *pair, progress=self.progress)
            for pair in zip(held_out, pilots, strict=True)
        ]
        spreads = [self._best_mixture(held_out[0], singles[0], components, seed)]
        if len(held_out) > 1:
            # A new group's intercepts move shares together, which one component cannot describe.
            count = components or max(spreads[0].design.components, AUTOMATIC_COUNTS[0])
            spreads.append(self._best_mixture(held_out[1], singles[1], count, seed))
        return predictions._replace(spreads=tuple(spreads)), held_out

    def _held_out(self, solver: Solver) -> tuple[Predictions, list[Observed]]:
        rows, features = self.rows, self.rows.x[:, self.columns]
        bounds = np.stack([features.min(0), features.max(0)])
        predictions = Predictions(solver.mean(), solver.dispersion, self.columns, bounds)
        found = [predictions.observed(rows, *leave_out_rows(solver)[:2])]
        if len(solver.intercepts):
            new = rows._replace(groups=np.full(len(rows.x), -1))
            of_new = predictions.observed(new, *leave_out_groups(solver)[:2])
            # A group's rows share its error, so they count for less, by Kish's design effect.
            between = predictions.variance(rows, solver.shares(), predictions.mean.new_group)
            correlation = between / (between + 1 / solver.precision())
            size = np.bincount(rows.groups, rows.weight)[rows.groups]
            weight = rows.weight / (1 + (size - 1).clip(0) * correlation)
            has_others = np.bincount(rows.groups)[rows.groups] > 1
            found = [found[0].take(has_others), of_new._replace(weight=weight)]
        return predictions, [seen.at_most(most_rows(self.design.classes)) for seen in found]

    def _best_ridge(self, solver: Solver, pilots: list[Fit]) -> tuple[Predictions, list[Observed]]:
        """Scales the ridges together, for as long as the pilots' likelihood rises."""

        def judged(solver: Solver) -> tuple[float, Solver, tuple[Predictions, list[Observed]]]:
            found = self._held_out(solver)
            pairs = zip(pilots, found[1], strict=True)
            return sum(pilot.score(rows) for pilot, rows in pairs), solver, found

        best = judged(solver)
        for factor in 1 / _RIDGE_STEP, _RIDGE_STEP:
            for _ in range(_MOST_RIDGE_STEPS if best[1] is solver else 0):
                other = judged(best[1].with_ridge(factor * best[1].ridge))
                if not other[0] > best[0] + 1:
                    break
                best = other
        return best[2]

    def _best_mixture(self, rows: Observed, single: Fit, components: int | None, seed: int) -> Fit:
        report = functools.partial(self.report, rows)
        report(single)
        return mixture_for(rows, single, components or "auto", self.progress, seed, report)
