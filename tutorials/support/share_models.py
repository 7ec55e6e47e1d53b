"""The linear models that regress_shares.py compares, all fitted by L-BFGS in float64."""

import math
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from scipy import optimize, stats

from keras_cc import TiltedDirichlet, TiltedDirichletHead, TiltedDirichletLoss
from support import logistic_normal
from support.share_tables import Table

CC, TILTED, LOGISTIC_NORMAL = "CC", "tilted Dirichlet", "logistic-normal"
COMMON, FULL = "Dirichlet, common precision", "Dirichlet, full"
LEVEL = 0.9


def fitted_level(rows: int, coefficients: int) -> float:
    """The level at which a fitted model's interval holds a new row with probability `LEVEL`.

    A fit to few rows is surer than it should be. This is the allowance that linear regression
    makes for that, and every family gets it.
    """
    free = max(rows - coefficients, 1)
    half_width = stats.t.ppf(0.5 + LEVEL / 2, free) * math.sqrt((rows + coefficients) / free)
    return float(2 * stats.norm.cdf(half_width) - 1)


class Prediction(NamedTuple):
    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray


class Regression:
    """One family on one table. A fit gives the other rows no weight, so it is traced only once.

    The penalty is on the slopes, in units of log share for a standard deviation of a predictor.
    """

    def __init__(self, family: str, table: Table, resolution: float, form: str = "class") -> None:
        self.family, self.table, self.resolution = family, table, resolution
        features, size = max(table.x.shape[1], 1), table.shares.shape[1]
        if family == TILTED:
            self.head = TiltedDirichletHead(size, form, dtype="float64")
            self.head.build((None, features))
            self.variables = [weight.value for weight in self.head.trainable_weights]
        else:
            extra: Any = {COMMON: [()], LOGISTIC_NORMAL: [(size, size)]}.get(family, [])
            shapes = [(features, size), (size,), *extra]
            self.variables = [tf.Variable(np.zeros(shape)) for shape in shapes]
        self.level = LEVEL
        self.sizes = [math.prod(variable.shape) for variable in self.variables]
        self.centre, self.scale = np.zeros(table.x.shape[1]), np.ones(table.x.shape[1])
        self._objective = tf.function(self._objective_and_gradient, autograph=False)
        self._scores = tf.function(self._log_likelihood, autograph=False)

    def fit(self, rows: np.ndarray, penalty: float) -> None:
        """Maximizes these rows' log likelihood, less `penalty / 2` times the squared slopes."""
        self.level = fitted_level(len(rows), self.table.x.shape[1] + 1)
        spread = self.table.x[rows].std(0)
        self.centre, self.scale = self.table.x[rows].mean(0), np.where(spread > 0, spread, 1.0)
        weights = np.isin(np.arange(len(self.table.x)), rows) / len(rows)
        fixed = [
            tf.constant(v, tf.float64)
            for v in (self._features(self.table.x), weights, penalty / len(rows))
        ]

        def objective(vector: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self._objective(tf.constant(vector), *fixed)
            return float(value), gradient.numpy()

        start = np.zeros(sum(self.sizes))
        options = {"maxiter": 500, "maxcor": 30, "ftol": 1e-8}
        objective(
            optimize.minimize(objective, start, jac=True, method="L-BFGS-B", options=options).x
        )

    def log_likelihood(self, rows: np.ndarray) -> np.ndarray:
        return np.asarray(self._scores(tf.constant(self._features(self.table.x))))[rows]

    def predict(self, x: np.ndarray, present: np.ndarray) -> Prediction:
        x = self._features(x)
        if self.family == LOGISTIC_NORMAL:
            draws = logistic_normal.simulate(
                self._linear(x).numpy(), self._factor().numpy(), present
            )
            return Prediction(
                draws.mean(0), *np.quantile(draws, [0.5 - self.level / 2, 0.5 + self.level / 2], 0)
            )
        dist = TiltedDirichlet(*tf.split(self._outputs(x, present), 2, -1))
        return Prediction(*map(np.asarray, (dist.mean(), *dist.interval(self.level))))

    def _features(self, x: np.ndarray) -> np.ndarray:
        return (x - self.centre) / self.scale if x.shape[1] else np.zeros((len(x), 1))

    def _linear(self, x: Any) -> Any:
        return 3 * (x @ self.variables[0] + self.variables[1])  # The head's scale.

    def _factor(self) -> Any:
        raw = self.variables[2]
        return tf.linalg.set_diag(tf.linalg.band_part(raw, -1, 0), tf.exp(tf.linalg.diag_part(raw)))

    def _outputs(self, x: Any, present: Any) -> Any:
        """The CC and the Dirichlets are tilted Dirichlets too, so one loss scores their zeros."""
        if self.family == TILTED:
            return self.head(x, present=present)
        z = self._linear(x)
        log_mean = tf.nn.log_softmax(tf.where(present, z, -1e3))
        if self.family == CC:
            logits, alpha = -tf.exp(-tf.maximum(log_mean, -69)), tf.ones_like(z)
        else:
            level = z if self.family == FULL else log_mean + 3 * self.variables[2] + 1
            logits, alpha = tf.zeros_like(z), 0.05 + 9_999 * tf.sigmoid(level - math.log(9_999))
        return tf.concat([tf.where(present, logits, -math.inf), alpha], -1)

    def _log_likelihood(self, x: Any, weights: Any = None) -> Any:
        shares, present = tf.constant(self.table.shares), tf.constant(self.table.present)
        if self.family == LOGISTIC_NORMAL:
            values = logistic_normal.log_density(
                self._linear(x), self._factor(), shares, present, self.resolution
            )
            return values if weights is None else weights * values
        loss = TiltedDirichletLoss(self.resolution, reduction=None, dtype="float64")
        return -loss(shares, self._outputs(x, present), weights)

    def _objective_and_gradient(self, vector: Any, x: Any, weights: Any, penalty: Any) -> Any:
        for variable, values in zip(self.variables, tf.split(vector, self.sizes), strict=True):
            variable.assign(tf.reshape(values, variable.shape))
        with tf.GradientTape() as tape:
            slopes = 3 * self.variables[0]
            value = penalty / 2 * tf.reduce_sum(slopes**2) - tf.reduce_sum(
                self._log_likelihood(x, weights)
            )
        return value, tf.concat(
            [tf.reshape(g, [-1]) for g in tape.gradient(value, self.variables)], 0
        )
