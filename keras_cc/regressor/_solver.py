"""Finds the posterior's mode, and the priors under which the data are most likely.

Each round takes the curvature, moves the priors by MacKay's rule, and runs L-BFGS in units of that
curvature. docs/numerics.md explains the method.
"""

import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize

from keras_cc._family import Scored, Spread, Weights
from keras_cc.regressor._curvature import Covariance, Curvature, gram
from keras_cc.regressor._posterior import Posterior
from keras_cc.regressor._problem import Information, Rows, contrasts, score, second_derivatives

_INTERCEPT_RIDGE = 0.01
_WEAK_RIDGE = 0.1  # For the effects that are reported, in log shares for a standard deviation.
_MOST_ROUNDS, _STEPS_IN_A_ROUND = 80, 25


class Solver:
    """One fit. Features with the same `ridge_of` share a ridge; -1 is the intercept."""

    def __init__(self, rows: Rows, ridge_of: np.ndarray, resolution: float | None) -> None:
        self.rows, self.ridge_of = rows._replace(groups=np.full(len(rows.x), -1)), ridge_of
        self.membership, self.blocks = self.rows.membership(), np.empty(0)
        classes, self.count = rows.y.shape[1], rows.weight.sum()
        self.spread, self.size = Spread(classes, 1, resolution), classes - 1
        shares = rows.y / rows.y.sum(1, keepdims=True)
        mean = (rows.weight @ shares + 1e-3 / classes) / (rows.weight @ rows.present + 1e-3)
        self.coefficients = np.zeros((rows.x.shape[1], self.size))
        self.coefficients[0] = contrasts(classes) @ np.log(mean)
        self.intercepts = np.zeros((0, self.size))
        scatter = np.average((rows.present * (shares - mean) ** 2).sum(1), weights=rows.weight)
        total = np.clip((1 - mean @ mean) / max(scatter, 1e-9) - 1, 0.3, 1e5)
        self.weights = self.spread.filled(Weights(level=math.log(total / classes)))
        self.ridge = np.where(ridge_of < 0, _INTERCEPT_RIDGE, 10 + total)
        self.group_precision = np.eye(self.size)
        self.converged, self.log_likelihood = False, -math.inf
        self.fitted = 0.0  # The effective number of coefficients.

    def with_groups(self, groups: np.ndarray) -> "Solver":
        """A new fit that starts from this one, and keeps its power and its trend.

        A steep power would let tiny intercepts switch a class's zeros on and off.
        """
        other = copy.copy(self)
        other.rows = self.rows._replace(groups=groups)
        other.membership = other.rows.membership()
        other.intercepts = np.zeros((other.membership.shape[0], self.size))
        other.group_precision = (
            np.eye(self.size) * np.trace(self.blocks.sum(0)) / self.size / self.count
        )
        return other

    def with_components(self, count: int, rng: np.random.Generator) -> "Solver":
        """A new fit that starts from this one, which has one component."""
        other = copy.copy(self)
        other.spread = Spread(self.spread.classes, count, self.spread.resolution)
        other.weights = rng.normal(size=other.spread.size) * other.spread.filled(
            Weights(components=0.3, mixing=0.3)
        )
        other.weights[: self.spread.size] = self.weights
        return other

    def price_of(self, count: int) -> float:
        """The nats that this many components must gain: Akaike's criterion for small samples.

        It is infinite if the table is too small to try them.
        """
        added, size = (count - self.spread.components) * self.spread.classes, self.count * self.size
        used = self.fitted + (count + 1) * self.spread.classes
        return 2 + added / (1 - used / size) ** 2 if size > max(10 * added, 2 * used) else math.inf

    def run(self, report: Callable[["Solver"], None]) -> "Solver":
        tolerance, self.converged = (
            0.02 + self.count * (2e-3 if self.spread.components > 1 else 2e-4),
            False,
        )
        for index in range(_MOST_ROUNDS):
            found = self._score(None)
            self.log_likelihood = -float(self.rows.weight @ found.loss)
            information = Information.of(self.spread, self.rows, self._z(), found)
            if index % 3 == 1 or not self.blocks.size:  # They cost K evaluations.
                self.blocks = self._derivatives(found)[0]
            blocks = self.blocks
            curvature = self._curvature(blocks, self.ridge)
            covariance, moved = curvature.covariance(), math.inf
            fitted = self._fitted(covariance)
            self.fitted = float(fitted.sum())
            if index:
                moved = self._move_priors(
                    covariance, np.trace(information.blocks(), 0, 1, 2).mean()
                )
                curvature = self._curvature(blocks, self.ridge)
            gain = self._descend(curvature, found, self._pull(fitted, information, found))
            report(self)
            if gain < tolerance and moved < 0.2:
                self.converged = True
                break
        return self

    def posterior(self) -> Posterior:
        found = self._score(None)
        blocks, cross = self._derivatives(found)
        count, step = cross.shape[-1], 0.02
        moved = (self._score(found.correction, step * e) for e in np.eye(count, self.spread.size))
        own = np.array(
            [self.rows.weight @ (m.in_weights - found.in_weights)[:, :count] for m in moved]
        )
        own = (own + own.T) / (2 * step)
        curvature = self._curvature(blocks, self.ridge)
        covariance = curvature.covariance(self._through_the_spread(curvature, cross, own))
        # One Newton step takes the ridge off the effects, whose intervals it would bias.
        weak = np.minimum(self.ridge, _WEAK_RIDGE)
        free = self._curvature(blocks, weak)
        released = ((self.ridge - weak)[:, None] * self.coefficients)[..., None]
        change = free.coloured(free.whitened(released, 0 * self.intercepts[..., None]))[0][..., 0]
        return Posterior(
            self.spread,
            self.weights,
            self.coefficients,
            self.intercepts,
            covariance,
            np.linalg.inv(self.group_precision) * (len(self.intercepts) > 0),
            self.count - self._fitted(curvature.covariance()).sum() / self.size,
            self.coefficients + change,
            free.covariance(self._through_the_spread(free, cross, own)).shared,
        )

    def _z(self) -> np.ndarray:
        return np.asarray(self.rows.x @ self.coefficients + self.membership.T @ self.intercepts)

    def _score(self, correction: np.ndarray | None, change: Any = 0) -> Scored:
        return score(self.spread, self.rows, self._z(), self.weights + change, correction)

    def _derivatives(self, found: Scored) -> tuple[np.ndarray, np.ndarray]:
        return second_derivatives(self.spread, self.rows, self._z(), self.weights, found)

    def _curvature(self, blocks: np.ndarray, ridge: np.ndarray) -> Curvature:
        """Away from the mode, rows that curve the wrong way count for less, or for nothing."""
        for kept in 1.0, 0.5, 0.0:
            if kept < 1:
                values, vectors = np.linalg.eigh(blocks)
                scaled = vectors * np.maximum(values, kept * values)[:, None]
                blocks = scaled @ vectors.swapaxes(1, 2)
            try:
                return Curvature(self.rows.x, self.membership, blocks, ridge, self.group_precision)
            except np.linalg.LinAlgError:
                continue
        raise ValueError("The fit failed numerically. Check for sample weights of an extreme size.")

    def _fitted(self, covariance: Covariance) -> np.ndarray:
        """For each class, the effective number of coefficients."""
        kept = np.einsum("f,fij->ij", self.ridge, gram(covariance.shared))
        kept = kept + self.group_precision @ (
            gram(covariance.of_groups) + gram(covariance.own)
        ).sum(0)
        fitted = (len(self.ridge) + len(self.intercepts)) * np.eye(self.size) - kept
        basis = contrasts(self.spread.classes)
        return np.asarray(np.einsum("ik,ij,jk->k", basis, fitted, basis).clip(0))

    def _pull(self, fitted: np.ndarray, information: Information, found: Scored) -> np.ndarray:
        """REML's term for the spread's weights: fitted coefficients leave residuals too small.

        It is the gradient of half the log determinant of the curvature.
        """
        weight = self.rows.weight[:, None] * information.precision + 1e-12
        variance = information.shares**2 / (information.precision + 1e-12)
        # The class with most of a row's variance follows from the others, and fits nothing.
        free = 1 - variance / variance.sum(1, keepdims=True)
        parts = fitted * free * weight / weight.sum(0)
        parts = parts * (fitted.sum() / max(parts.sum(), 1e-12)) * information.elasticity / 2
        logs = np.log(self.spread.classes * information.shares + 1e-10)
        components = parts.sum(1) @ np.exp(found.log_weight[:, :-1])
        trend = parts.sum(1) @ (np.sqrt(information.shares) - self.spread.classes**-0.5)
        pull = Weights(
            parts.sum(), (parts * logs).sum(), parts.sum(0), trend, components - components.mean()
        )
        return np.concatenate(
            [np.resize(p, n) for p, n in zip(pull, self.spread.sizes, strict=True)]
        )

    def _move_priors(self, covariance: Covariance, information: float) -> float:
        """Returns about how many coefficients' worth the move changed."""
        variances, ridge, moves = (covariance.shared**2).sum((1, 2)), self.ridge.copy(), [0.0]
        noise = self.size / max(information, 1e-3)  # The variance of one row's contrast.
        for label in np.unique(self.ridge_of[1:]):
            own = self.ridge_of == label
            unfitted = self.ridge[own] * variances[own] / self.size
            fitted = self.size * max(own.sum() - unfitted.sum(), 0)
            # A tenth of a made-up coefficient keeps the ridge finite.
            new = (fitted + 0.1) / ((self.coefficients[own] ** 2).sum() + 0.1 * noise / own.sum())
            ridge[own] = np.clip(new, self.ridge[own] / 10, self.ridge[own] * 10)
            change = np.log(ridge[own] / self.ridge[own])
            moves.append(
                self.size * np.abs(change * unfitted * (1 - unfitted)).sum() / max(fitted, 1) ** 0.5
            )
        self.ridge = ridge
        if groups := len(self.intercepts):
            seen = self.intercepts.T @ self.intercepts
            unseen = (gram(covariance.of_groups) + gram(covariance.own)).sum(0)
            # The shape takes a step of EM, shrunk to a sphere. The size follows MacKay's rule.
            shape = seen + unseen
            shape = shape + np.trace(shape) / groups * (2 + self.size) / self.size * np.eye(
                self.size
            )
            shape = np.linalg.inv(shape) * np.trace(shape) / self.size
            fitted = max(groups * self.size - np.trace(self.group_precision @ unseen), 0)
            new = shape * (fitted + 0.5) / (np.trace(shape @ seen) + 0.1 * noise)
            moves.append(
                abs(np.trace((new - self.group_precision) @ unseen)) / (groups * self.size) ** 0.5
            )
            self.group_precision = new
        return float(max(moves))

    def _descend(self, curvature: Curvature, found: Scored, pull: np.ndarray) -> float:
        """Minimizes with the priors and the link's correction held. Returns the nats gained."""
        rows, prior = self.rows, self.spread.prior_precision()
        # The pull is linear only nearby, so a spring holds the weights to about one unit a round.
        spring = np.abs(pull) + pull[0] * self.spread.filled(
            Weights(components=1, mixing=0.1 / self.size)
        )
        slopes = found.in_weights.astype(float)
        outer = (slopes * rows.weight[:, None]).T @ slopes + np.diag(prior + spring + 1)
        ungrouped = not len(self.intercepts)
        free = self.spread.filled(Weights(1, ungrouped, 1, ungrouped, 1, 1))
        units = (
            free[:, None] * np.linalg.inv(np.linalg.cholesky(outer + np.diag(1e12 * (1 - free)))).T
        )
        start = self.coefficients, self.intercepts, self.weights

        def move_to(point: np.ndarray) -> None:
            steps = (x[..., 0] for x in curvature.coloured(point[len(units) :, None]))
            self.coefficients, self.intercepts, self.weights = map(
                np.add, start, (*steps, units @ point[: len(units)])
            )

        def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
            move_to(point)
            now = self._score(found.correction) if point.any() else found
            in_z = rows.weight[:, None] * now.in_outputs
            held = self.ridge[:, None] * self.coefficients, self.intercepts @ self.group_precision
            value = rows.weight @ now.loss + (pull + prior * self.weights / 2) @ self.weights
            value = (
                value
                + (np.vdot(held[0], self.coefficients) + np.vdot(held[1], self.intercepts)) / 2
            )
            stretch = self.weights - start[2]
            value = value + spring @ stretch**2 / 2
            gradients = rows.x.T @ in_z + held[0], self.membership @ in_z + held[1]
            in_weights = (
                rows.weight @ now.in_weights + pull + prior * self.weights + spring * stretch
            )
            white = curvature.whitened(*(gradient[..., None] for gradient in gradients))
            gradient = np.concatenate([units.T @ in_weights, white[:, 0]])
            # A trial step can leave float32's range. This sends the line search back.
            return (value, gradient) if np.isfinite(value + gradient.sum()) else (1e30, 0 * point)

        origin = np.zeros(len(units) + self.coefficients.size + self.intercepts.size)
        first = objective(origin)[0]
        options = {"maxiter": _STEPS_IN_A_ROUND, "maxcor": 25, "gtol": 0.01, "maxls": 8}
        options["ftol"] = 1e-3 / max(abs(first), 1)
        result = optimize.minimize(objective, origin, jac=True, method="L-BFGS-B", options=options)
        if first >= 1e30:
            raise ValueError(
                "The likelihood is not finite. Check for sample weights of an extreme size."
            )
        move_to(result.x)
        return float(first - min(result.fun, first))

    def _through_the_spread(
        self, curvature: Curvature, cross: np.ndarray, own: np.ndarray
    ) -> np.ndarray:
        """The white directions in which doubt about the concentrations moves the coefficients."""
        rows, count = self.rows, cross.shape[-1]
        flat = cross.reshape(len(cross), -1)
        white = curvature.whitened(
            *((sums @ flat).reshape(-1, self.size, count) for sums in (rows.x.T, self.membership))
        )
        own = own - white.T @ white
        values, vectors = np.linalg.eigh(own)
        own = (vectors * values.clip(0)) @ vectors.T + np.diag(
            self.spread.prior_precision()[:count] + 1
        )
        return np.asarray(white @ np.linalg.inv(np.linalg.cholesky(own)).T)
