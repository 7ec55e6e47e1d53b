"""Whether a fitted spread describes the rows that it was fitted to."""

import numpy as np

from keras_cc._checks import CONCENTRATIONS
from keras_cc._spread.fitting import Fit, Observed
from keras_cc._spread.forecast import Forecast, mean_coverage

_LEVEL = 0.9
# A miss counts if it is three standard errors beyond this: for all the shares, and for one.
_ALLOWED = 0.03, 0.1
_ENTRIES, _FEWEST_ROWS = 2**12, 16  # The size of the sample that is checked.


def doubts(fit: Fit, rows: Observed, remedy: str) -> str | None:
    """A warning, if one is due. The `remedy` is for intervals that miss their level."""
    design, rows = fit.design, rows.at_most(max(_ENTRIES // fit.design.classes, _FEWEST_ROWS))
    forecast = Forecast(design, rows.logits, fit.weights_for(rows.features, rows.offset))
    log_weight, _, alpha = forecast.components()
    logs = (np.exp(log_weight)[..., None] * np.log(alpha)).sum(1)
    alpha = np.exp(np.ma.masked_where(rows.logits == -np.inf, logs))
    # One class's concentration may drift high, where the others already pin its share down.
    typical, highest = (np.ma.median(x) for x in (np.ma.median(alpha, 1), alpha.max(1)))
    if design.resolution and typical > design.highest / 2:
        return (
            "The concentration is at its upper bound, so the intervals are wider than the "
            "errors. Are the targets constant, or a function of the inputs? To model changes "
            "of under 0.01%, fit their differences with another loss."
        )
    if highest < 2 * CONCENTRATIONS[0]:
        return (
            "The concentration is at its lower bound: nearly every row is all one class. For "
            'single labels or votes, pass targets="counts".'
        )
    if miss := _miss(forecast.inside(rows.targets, _LEVEL), rows.weight):
        return (
            f"The {_LEVEL:.0%} intervals cover {miss} in the rows that they were fitted to, so "
            f"they do not hold. {remedy}"
        )
    if not fit.converged:
        return "The spread did not converge, so its intervals may be off. Try fewer `components`."
    return None


def _miss(inside: np.ndarray, weight: np.ndarray) -> str | None:
    """The coverage that is furthest from its level, in words, if it is too far."""
    inside = np.column_stack([mean_coverage(inside.T), inside])
    covered, count = mean_coverage(inside, weight), weight @ ~np.isnan(inside)
    variance = np.full(len(covered), _LEVEL * (1 - _LEVEL))
    variance[0] = mean_coverage((inside[:, :1] - _LEVEL) ** 2, weight)[0]
    allowed = np.where(np.arange(len(covered)) == 0, *_ALLOWED)
    excess = np.abs(covered - _LEVEL) - allowed - 3 * np.sqrt(variance / np.maximum(count, 1))
    if not (excess > 0).any():
        return None
    worst = np.nanargmax(excess)
    which = f"the shares in column {worst - 1}" if worst else "the shares"
    return f"{covered[worst]:.0%} of {which}"
