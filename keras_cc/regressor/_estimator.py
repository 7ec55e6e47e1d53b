"""The estimator."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from keras_cc import _family
from keras_cc._checks import check_resolution
from keras_cc.regressor._predictors import Predictors, as_frame
from keras_cc.regressor._problem import Rows
from keras_cc.regressor._solver import Solver
from keras_cc.regressor._targets import Targets, resolution_of

_COMPONENTS = (3, 6)  # Tried in turn, while each gains its price.
_FEWEST_FREE_ROWS = 8


class ShareRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Regression of shares or counts on a table, with `ShareModel`'s likelihood.

    >>> depth = np.linspace(0, 1, 40)[:, None]
    >>> y = np.random.default_rng(0).gamma(30 * np.exp(depth * [1, 0, -1]))
    >>> regressor = keras_cc.ShareRegressor().fit(depth, y)
    >>> round(float(regressor.summary().loc[("x0", 0), "estimate"]))
    1

    The expected shares are the softmax of a linear function of the predictors. It scales those,
    chooses the ridge, and allows for the uncertainty of the coefficients in its intervals and its
    likelihood. It is a scikit-learn estimator, and runs on any Keras backend. The first fit with
    each number of shares compiles for several seconds.

    X may hold numbers, text and categories. `y` has a column for each share, or is one column of
    proportions, as in beta regression. A DataFrame for X gives pandas objects back.

    It refuses more than 1,000,000 rows x shares, 100 shares, or 4,000 coefficients. Use
    `ShareModel` there.

    Args:
        targets: `"shares"` for fractions or percentages, or `"counts"` for whole numbers whose
            total says how exact a row is.
        resolution: For shares, a zero means "below this". By default it is half the smallest
            share in the data.
        components: The number of tilted Dirichlets in the mixture. `"auto"` chooses among 1, 3
            and 6, by Akaike's criterion for small samples.
        groups: The name or position of a column of X, such as a subject or a site. Each of its
            values gets a random intercept, and a new one gets wider intervals.
        random_state: Seeds the start of the components. Fits are repeatable without it.
        verbose: Whether to print a line for each round of the fit.

    Attributes:
        resolution_: The resolution in use; None for counts.
        components_: The number of components in use.
        converged_: Whether the fit converged. If not, it warned.
    """

    def __init__(
        self,
        targets: str = "shares",
        resolution: float | None = None,
        components: int | str = "auto",
        groups: Any = None,
        random_state: Any = None,
        verbose: bool = False,
    ) -> None:
        self.targets, self.resolution, self.components = targets, resolution, components
        self.groups, self.random_state, self.verbose = groups, random_state, verbose

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, present: Any = None
    ) -> "ShareRegressor":
        """Fits the model, or warns that it could not converge.

        Args:
            X: `[rows, predictors]`.
            y: `[rows, K]` shares, percentages or counts, or one column of proportions.
            sample_weight: How many times each row counts.
            present: Booleans like `y`. False marks a class that cannot occur in its row, such as
                a party that did not stand. The other methods take it too.
        """
        _family.check_design(self.targets, 1 if self.components == "auto" else self.components)
        if self.resolution is not None:
            check_resolution(self.resolution)
        frame = as_frame(X)
        targets = Targets.of(y, self.targets == "counts")
        weight = _weights(sample_weight, len(frame))
        used = weight > 0
        predictors = Predictors(frame[used], self.groups)
        _check_size(len(frame), len(targets.names), predictors)
        present = targets.present(present, len(frame))
        values = targets.read(y, present)
        x, groups = predictors.encode(frame[used])
        rows = _merged(Rows(x, groups, present[used], values[used], weight[used]))
        centre = np.average(rows.x, 0, rows.weight) * (predictors.ridge_of >= 0)
        spread = np.sqrt(np.average((rows.x - centre) ** 2, 0, rows.weight))
        scale = np.where(predictors.is_number & (np.ptp(rows.x, axis=0) > 0), spread, 1.0)
        resolution = (
            None if targets.are_counts else self.resolution or resolution_of(rows.y, rows.present)
        )

        solver = self._solve(
            rows._replace(x=(rows.x - centre) / scale), predictors.ridge_of, resolution
        )
        validate_data(self, X if hasattr(X, "columns") else frame.to_numpy(), skip_check_array=True)
        self._posterior = solver.posterior()
        self._predictors, self._targets, self._centre, self._scale = (
            predictors,
            targets,
            centre,
            scale,
        )
        self.resolution_, self.components_ = resolution, solver.spread.components
        self.converged_ = solver.converged
        if not solver.converged:
            warnings.warn(
                "The fit did not converge, so its intervals may be off. Try fewer `components` or "
                "predictors, or merge the rarest classes.",
                ConvergenceWarning,
                stacklevel=2,
            )
        if self._posterior.free_rows < _FEWEST_FREE_ROWS:
            warnings.warn(
                f"There are too few rows ({weight.sum():g}) beside the coefficients to measure the "
                "spread, so the intervals are rough. Add rows, or drop predictors.",
                stacklevel=2,
            )
        return self

    def predict(self, X: Any, present: Any = None) -> Any:
        """The expected shares, with the columns of `y`."""
        rows = self._rows(X, None, present)
        return self._targets.like(self._posterior.mean(rows), X)

    def predict_interval(
        self, X: Any, level: float = 0.9, total: Any = None, present: Any = None
    ) -> tuple[Any, Any]:
        """The central interval of each share of a new row, as `low, high`.

        For shares, an end within the resolution of 0 or 1 is 0 or 1.

        Args:
            X: As in `fit`.
            level: The probability inside.
            total: One number, or one for each row. The interval is then for a new count over that
                total. Without it, a model of counts gives that of the shares behind them.
            present: As in `fit`.
        """
        _family.check_level(level)
        rows = self._rows(X, None, present)
        low, high = self._posterior.interval(
            rows, level, _family.totals_for(total, rows.groups.shape)
        )
        return self._targets.like(low, X), self._targets.like(high, X)

    def log_likelihood(self, X: Any, y: Any, present: Any = None) -> Any:
        """One value for each row, in nats. For counts it includes the multinomial coefficient."""
        rows = self._rows(X, y, present)
        values = self._posterior.log_likelihood(rows)
        return (
            pd.Series(values, X.index, name="log_likelihood")
            if isinstance(X, pd.DataFrame)
            else values
        )

    def score(self, X: Any, y: Any, sample_weight: Any = None, present: Any = None) -> float:
        """The mean log likelihood."""
        values = self.log_likelihood(X, y, present)
        return float(np.average(values, weights=_weights(sample_weight, len(values))))

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Each predictor's effect on each share, with its standard error and its interval.

        An estimate is the change in log share for one unit of the predictor, centred over the
        shares. A category's is against the column's first. The ridge is taken off the estimates,
        so that their intervals hold; where it is strong, the predictions move less than they say.
        """
        check_is_fitted(self)
        _family.check_level(level)
        names, changes = self._predictors.effects()
        changes = (changes - changes[:, :1] * self._centre) / self._scale
        columns = (values.ravel() for values in self._posterior.summary(changes, level))
        levels = [
            pd.Index(labels, dtype=object, tupleize_cols=False)
            for labels in (names, self._targets.names)
        ]
        codes = np.indices([len(labels) for labels in levels]).reshape(2, -1)
        return pd.DataFrame(
            dict(zip(("estimate", "standard_error", "low", "high"), columns, strict=True)),
            pd.MultiIndex(levels, codes, names=["predictor", "share"]),
        )

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.categorical = tags.target_tags.positive_only = True
        return tags

    def _solve(self, rows: Rows, ridge_of: np.ndarray, resolution: float | None) -> Solver:
        def report(state: Solver) -> None:
            if self.verbose:
                mean = state.log_likelihood / state.count
                print(
                    f"components: {state.spread.components}, log likelihood: {mean:.4f}", flush=True
                )

        seed = (
            0 if self.random_state is None else check_random_state(self.random_state).randint(2**31)
        )
        solver = Solver(rows, ridge_of, resolution).run(report)
        if rows.groups.max() >= 0:
            solver = solver.with_groups(rows.groups).run(report)
        best, rng = solver, np.random.default_rng(seed)
        if isinstance(self.components, str):
            for count in _COMPONENTS:
                price = best.price_of(count)
                if price == np.inf:
                    break
                other = solver.with_components(count, rng).run(report)
                if other.log_likelihood < best.log_likelihood + price:
                    break
                best = other
        elif self.components > 1:
            best = solver.with_components(int(self.components), rng).run(report)
        return best

    def _rows(self, X: Any, y: Any, present: Any) -> Rows:
        check_is_fitted(self)
        frame = as_frame(X)
        validate_data(
            self,
            X if hasattr(X, "columns") else frame.to_numpy(),
            reset=False,
            skip_check_array=True,
        )
        x, groups = self._predictors.encode(frame)
        present = self._targets.present(present, len(x))
        values = np.zeros(present.shape) if y is None else self._targets.read(y, present)
        return Rows((x - self._centre) / self._scale, groups, present, values, np.ones(len(x)))


def _weights(given: Any, rows: int) -> np.ndarray:
    weight = np.ones(rows) if given is None else np.asarray(given, float)
    if weight.shape != (rows,) or not (
        np.isfinite(weight).all() and weight.min() >= 0 < weight.max()
    ):
        raise ValueError(
            f"`sample_weight` must be {rows} finite weights, with none negative and not all zero."
        )
    return weight


def _merged(rows: Rows) -> Rows:
    """Equal rows as one, in a fixed order. So a weight is exactly a repeat."""
    _, first, index = np.unique(np.column_stack(rows[:-1]), True, True, axis=0)
    merged = (values[first] for values in rows[:-1])
    return Rows(*merged, np.bincount(index.ravel(), rows.weight))  # type: ignore[call-arg]


def _check_size(rows: int, classes: int, predictors: Predictors) -> None:
    coefficients = int(predictors.starts[-1]) * (classes - 1)
    groups = 0 if predictors.group is None else len(predictors.group.levels)
    if (
        rows * classes > 10**6
        or classes > 100
        or coefficients > 4000
        or groups * classes * coefficients > 10**8
    ):
        raise ValueError(
            "ShareRegressor takes at most 1,000,000 rows x shares, 100 shares, 4,000 coefficients, "
            f"and 1e8 groups x shares x coefficients. Received {rows:,} rows, {classes} shares, "
            f"{coefficients:,} coefficients and {groups:,} groups. Use ShareModel, or leave "
            "out any column of text that only names the rows."
        )
