"""The steps of a fit, from rows of numbers to predictions, effects and warnings."""

from typing import Any, NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from keras_cc._spread import Fit, Observed, Progress, coarse_resolution, poor_fit
from keras_cc.regressor._inference.effects import WEAK_RIDGE, Effects
from keras_cc.regressor._inference.errors import FEWEST_FREE_ROWS, FEWEST_GROUPS
from keras_cc.regressor._inference.independence import serial_correlation
from keras_cc.regressor._inference.predictions import Predictions, Search
from keras_cc.regressor._rows import Rows
from keras_cc.regressor._solver import Solver

_REMEDY = (
    "Add the predictors that are missing, check that `targets` and `resolution` suit the data, or "
    "try more `components`. The effects' intervals do not depend on this."
)
_FALLBACK = "The standard errors fall back to the model's, and all intervals are rough."


class Settings(NamedTuple):
    ridge_of: np.ndarray
    dispersion: np.ndarray  # The features that the spread's level depends on.
    resolution: float | None
    components: Any
    seed: int
    verbose: bool | None


class Fitted(NamedTuple):
    predictions: Predictions
    effects: Effects
    converged: bool
    warnings: list[Warning]


def fit(rows: Rows, order: np.ndarray, settings: Settings, progress: Progress) -> Fitted:
    """`order` gives the place in `rows` of each of the user's rows."""

    def report(seen: Observed, spread: Fit) -> None:
        if settings.verbose:
            mean = spread.log_likelihood / seen.weight.sum()
            print(f"components: {spread.design.components}, log likelihood: {mean:.4f}", flush=True)

    progress.start("Fitting the mean")
    shrunk = Solver(rows, settings.ridge_of, settings.resolution).run(progress)
    free = shrunk.with_ridge(np.minimum(shrunk.ridge, WEAK_RIDGE))
    search = Search(rows, settings.dispersion, settings.resolution, report, progress)
    predictions, held_out = search.run(shrunk, settings.components, settings.seed)
    free_rows = rows.weight.sum() - np.linalg.matrix_rank(rows.x)
    converged = free.converged and all(spread.converged for spread in predictions.spreads)

    messages = [
        poor_fit(predictions.spreads[0]._replace(converged=True), held_out[0], _REMEDY),
        coarse_resolution(settings.resolution, held_out[0]),
        _too_few(free_rows, rows.weight.sum(), len(free.intercepts)),
        _dependence(free, order),
    ]
    found: list[Warning] = [UserWarning(message) for message in messages if message]
    if not converged:
        found.append(
            ConvergenceWarning(
                "The fit did not converge, so its intervals may be off. Try fewer `components` or "
                "predictors, or merge the rarest classes."
            )
        )
    return Fitted(predictions.widened(shrunk), Effects.of(free, free_rows), converged, found)


def _too_few(free_rows: float, rows: float, groups: int) -> str | None:
    if free_rows < FEWEST_FREE_ROWS:
        return (
            f"There are too few rows ({rows:g}) beside the coefficients to measure the spread. "
            f"{_FALLBACK} Add rows, or drop predictors."
        )
    if 0 < groups < FEWEST_GROUPS:
        return (
            f"There are too few groups ({groups}) to measure how they differ. {_FALLBACK} Add "
            "groups, or to speak of these alone, make their column a category of X."
        )
    return None


def _dependence(solver: Solver, order: np.ndarray) -> str | None:
    rows, mean = solver.rows.take(order), solver.shares()
    residuals = (solver.observed - mean) * np.sqrt(solver.precision()[:, None] / (mean + 1e-3))
    correlation = serial_correlation(residuals[order], rows.x, rows.groups)
    if correlation is None:
        return None
    return (
        f"Neighbouring rows' residuals are correlated ({correlation:.2f}), so the rows are not "
        "independent, and the effects' intervals are too narrow. Pass `groups`, with a column of "
        "sites or of blocks of time. If the rows are sorted by a predictor, its effect may be "
        "curved."
    )
