"""Whether a mixture's components are worth their weights."""

import math

from keras_cc._spread.design import Spread
from keras_cc._spread.fitting import Fit, Observed, by_moments, fit_spread

_NEGLIGIBLE = 0.05  # In nats a row. A mixture that can lose no more is not compared.


def price(design: Spread, count: int, rows: float) -> float:
    """The nats that this many components must gain: Akaike's criterion for small samples.

    It is infinite if there are too few rows to try them.
    """
    added = (count - design.components) * design.classes
    used = Spread(design.classes, count, design.resolution).size
    size = rows * (design.classes - 1)
    return 2 + added / (1 - used / size) ** 2 if size > max(10 * added, 2 * used) else math.inf


def fit_if_worthwhile(design: Spread, rows: Observed) -> Fit:
    """As `fit_spread`, but the components stay alike unless they gain their price."""
    start, count = by_moments(design, rows), rows.weight.sum()
    cost = price(start.design, design.components, count)
    if design.components == 1 or cost < _NEGLIGIBLE * count:
        return fit_spread(design, rows)
    # Components that start alike stay so, and need no kernel of their own.
    alike = fit_spread(design, rows, Fit(design, design.padded(start.weights), start.slopes))
    if cost == math.inf:
        return alike
    mixture = fit_spread(design, rows)
    return mixture if mixture.log_likelihood > alike.log_likelihood + cost else alike
