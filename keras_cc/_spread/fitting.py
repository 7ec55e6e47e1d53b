"""The one routine that fits a spread to given logits and targets.

It finds the posterior's mode by L-BFGS in float64. Each round corrects the components' means anew,
and works in units in which the outer product of the rows' gradients is the identity.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, optimize, special
from threadpoolctl import ThreadpoolController

from keras_cc._spread.design import RESERVE, Spread, Weights
from keras_cc._spread.likelihood import Scored, score_rows
from keras_cc._spread.moments import dispersion_of

_MOST_ROUNDS, _STEPS_IN_A_ROUND = 40, 15
_TOLERANCE = 1e-3  # A round that gains fewer nats a row is the last.
_WHITENED_UP_TO = 1000  # Beyond this many weights, each is only scaled.
_SLOPE_SCALE = 0.2  # The first prior for the level's slope in a feature.


class Observed(NamedTuple):
    """`[rows, K]` valid targets with no padding, and the logits that predicted them."""

    logits: np.ndarray
    targets: np.ndarray
    weight: np.ndarray  # How many rows each stands for.
    features: np.ndarray  # `[rows, n]`, of about unit scale. The level is linear in them,
    offset: np.ndarray  # and has this added.

    @classmethod
    def plain(cls, logits: np.ndarray, targets: np.ndarray, weight: np.ndarray) -> "Observed":
        return cls(logits, targets, weight, np.zeros((len(weight), 0)), np.zeros(len(weight)))

    def take(self, index: Any) -> "Observed":
        return Observed(*(values[index] for values in self))

    def at_most(self, count: int) -> "Observed":
        """A fixed sample of the rows."""
        if len(self.weight) <= count:
            return self
        return self.take(np.sort(np.random.default_rng(0).permutation(len(self.weight))[:count]))

    def shares(self) -> np.ndarray:
        return np.asarray(self.targets / self.targets.sum(1, keepdims=True, dtype=float))

    def totals(self, are_counts: bool) -> np.ndarray:
        return np.where(are_counts, self.targets.sum(1, dtype=float), np.inf)


class Fit(NamedTuple):
    design: Spread
    weights: np.ndarray
    slopes: np.ndarray  # Of the level, in the features.
    log_likelihood: float = -np.inf  # Of the rows that were sampled, with their weights.
    converged: bool = False

    def weights_for(self, features: np.ndarray, offset: np.ndarray) -> np.ndarray:
        return self.design.shifted(self.weights, features @ self.slopes + offset)

    def score(self, rows: Observed) -> float:
        """The log likelihood of the rows, with their weights."""
        weights = self.weights_for(rows.features, rows.offset)
        return -float(
            rows.weight @ score_rows(self.design, rows.targets, rows.logits, weights).loss
        )


def most_rows(classes: int) -> int:
    """A fit samples this many. The error of its level is then about 2% or less."""
    return int(np.clip(2**18 // classes, 32, 4096))


# Between its small products, BLAS's threads would spin on the cores that the kernel needs.
@ThreadpoolController().wrap(limits=1, user_api="blas")
def fit_spread(design: Spread, rows: Observed, start: Fit | None = None, seed: int = 0) -> Fit:
    """A `start` must have one component, or as many as the design."""
    rows = rows.at_most(most_rows(design.classes))
    start = start or by_moments(design, rows)
    weights = design.padded(start.weights)
    weights = weights + (design.apart(seed) if start.design.size < design.size else 0)
    point, converged = np.append(weights, start.slopes), False
    problem = _Problem(design, rows, point)
    found = problem.score(point)
    for _ in range(_MOST_ROUNDS):
        trial = problem.descend(point, found)
        at_trial = problem.score(trial)
        gain = problem.value(point, found) - problem.value(trial, at_trial)
        if gain > 0:
            point, found = trial, at_trial
        gain = max(gain, problem.move_priors(point, found))
        if not gain > _TOLERANCE * rows.weight.sum():
            converged = bool(np.isfinite(gain))
            break
    weights, slopes = np.split(point, [design.size])
    weights[0] = weights[0] + problem.level_for_new_rows(point, found)
    return Fit(design, weights, slopes, -float(rows.weight @ found.loss), converged)


def by_moments(design: Spread, rows: Observed) -> Fit:
    """The Dirichlet whose errors are as large as the rows'."""
    mean, total = special.softmax(rows.logits, 1), rows.totals(design.resolution is None)
    dispersion = dispersion_of(rows.shares(), mean, total, rows.weight)
    size = np.clip(1 / dispersion - 1, 1, min(design.highest, 10 * total.max()))
    single = Spread(design.classes, 1, design.resolution)
    level = np.log(size / design.classes) - np.average(rows.offset, weights=rows.weight)
    return Fit(single, single.filled(Weights(level=level)), np.zeros(rows.features.shape[1]))


class _Problem:
    """The negative log posterior at a point, which holds the weights and then the slopes.

    A row may also be a stray one, from the uniform distribution, with the reserve's probability.
    Otherwise one stray row among precise ones would bend every weight, to broaden the reserve.
    """

    def __init__(self, design: Spread, rows: Observed, start: np.ndarray) -> None:
        self.design, self.rows, self.stray = design, rows, np.inf
        total, free = rows.targets.sum(1, dtype=float), (rows.logits > -np.inf).sum(1) - 1
        uniform = -special.gammaln(free + 1)
        if design.resolution is None:
            uniform = uniform + special.gammaln(total + free + 1) - special.gammaln(total + 1)
        # The loss of a stray row. It is above that of most rows, however bad their logits are.
        self.stray = np.maximum(uniform, np.median(self.score(start).loss)) - np.log(RESERVE)
        of_slopes = np.full(rows.features.shape[1], _SLOPE_SCALE**-2)
        self.first_precision = np.append(design.prior_precision(), of_slopes)
        self.precision = self.first_precision.copy()
        # The rows decide how far the classes differ, and how far the level follows what. With no
        # features, a free trend would stand in for them, by chance differences in the shares.
        parts = design.split(np.arange(design.size))
        slopes = design.size + np.arange(len(of_slopes))
        self.learned = [parts.classes, *([parts.trend, slopes] if len(slopes) else [])]

    def score(self, point: np.ndarray, correction: np.ndarray | None = None) -> Scored:
        fit = Fit(self.design, point[: self.design.size], point[self.design.size :])
        return self._score(fit.weights_for(self.rows.features, self.rows.offset), correction)

    def _score(self, weights: np.ndarray, correction: np.ndarray | None) -> Scored:
        found = score_rows(self.design, self.rows.targets, self.rows.logits, weights, correction)
        with np.errstate(invalid="ignore"):  # A NaN is passed on.
            loss = -np.logaddexp(-found.loss, -self.stray)
            in_weights = special.expit(self.stray - found.loss)[:, None] * found.in_weights
        return found._replace(loss=loss, in_weights=in_weights)

    def value(self, point: np.ndarray, found: Scored) -> float:
        return float(self.rows.weight @ found.loss + self.precision @ point**2 / 2)

    def descend(self, point: np.ndarray, found: Scored) -> np.ndarray:
        """A better point, for the correction that was found at this one."""
        colour, whiten = self._units(found)
        first = self.value(point, found)

        def objective(white: np.ndarray) -> tuple[float, np.ndarray]:
            moved = point + colour(white)
            now = self.score(moved, found.correction) if white.any() else found
            gradient = self.rows.weight @ self._row_gradients(now) + self.precision * moved
            value = self.value(moved, now) - first
            # A trial step can leave float32's range. This sends the line search back.
            is_finite = np.isfinite(value + gradient.sum())
            return (value, whiten(gradient)) if is_finite else (1e30, 0 * white)

        options = {"maxiter": _STEPS_IN_A_ROUND, "maxcor": _STEPS_IN_A_ROUND, "maxls": 8}
        limits = {"gtol": 0.03, "ftol": 1e-3}
        white = optimize.minimize(
            objective, 0 * point, jac=True, method="L-BFGS-B", options=options | limits
        ).x
        return np.asarray(point + colour(white))

    def move_priors(self, point: np.ndarray, found: Scored) -> float:
        """By MacKay's rule, with the first prior as one more weight. Returns the nats at stake."""
        gradients, old = self._weighted_gradients(found), self.precision.copy()
        if len(old) > _WHITENED_UP_TO:
            variance = 1 / ((gradients**2).sum(0) + old)
        else:
            variance = np.diag(np.linalg.inv(gradients.T @ gradients + np.diag(old)))
        for block in self.learned:
            fitted = (1 - old * variance)[block].sum()
            held = point[block] @ point[block] + 1 / self.first_precision[block][0]
            self.precision[block] = (fitted + 1) / held
        return float(variance @ ((self.precision - old) * point) ** 2 / 2)

    def level_for_new_rows(self, point: np.ndarray, found: Scored) -> float:
        """The weights suit their own rows too well, which matters if those are few.

        One Newton step takes each row out of them. This is how far the best level then falls.
        """
        if len(point) > _WHITENED_UP_TO:
            return 0.0
        rows, gradients = self.rows, self._weighted_gradients(found)
        own = self._row_gradients(found)
        points = point + np.linalg.solve(gradients.T @ gradients + np.diag(self.precision), own.T).T
        weights, slopes = np.split(points, [self.design.size], 1)

        def slope(change: float) -> float:
            levels = (slopes * rows.features).sum(1) + rows.offset + change
            scored = self._score(self.design.shifted(weights, levels), found.correction)
            of_prior = self.precision[0] * (point[0] + change)
            return float(rows.weight @ scored.in_weights[:, 0] + of_prior)

        here, below = slope(0.0), slope(-0.5)
        return max(-0.5 * here / (here - below), -1.0) if here > max(below, 0) else 0.0

    def _weighted_gradients(self, found: Scored) -> np.ndarray:
        return np.asarray(self._row_gradients(found) * np.sqrt(self.rows.weight)[:, None])

    def _row_gradients(self, found: Scored) -> np.ndarray:
        return np.hstack([found.in_weights, found.in_weights[:, :1] * self.rows.features])

    def _units(self, found: Scored) -> tuple[Callable[..., Any], Callable[..., Any]]:
        """The map from units of about unit curvature to the point's, and its transpose."""
        gradients = self._weighted_gradients(found)
        diagonal = (gradients**2).sum(0)
        if len(diagonal) > _WHITENED_UP_TO:
            scale = (diagonal + self.precision + 1) ** -0.5
            return scale.__mul__, scale.__mul__
        # With few rows, the outer product misses some directions. Its diagonal stands in for them.
        floor = diagonal / len(gradients) + self.precision + 1
        lower = np.linalg.cholesky(gradients.T @ gradients + np.diag(floor))
        inverse = linalg.solve_triangular(lower, np.eye(len(lower)), lower=True)
        return inverse.T.dot, inverse.dot
