"""The spread about given logits: a mixture of tilted Dirichlets whose mean is their softmax.

`design` builds the mixture from a few weights, `likelihood` scores rows, `fitting` finds the
weights, `choice` prices the components, and `verdict` checks the result. A `Forecast` then gives
intervals, coverage and draws. `moments` and `rescaling` hold what is fitted by cross-entropy, and
`checks` what both models refuse.
"""

from keras_cc._spread.checks import (
    FAULTS,
    check_design,
    check_level,
    check_targets,
    require_targets,
    totals_for,
)
from keras_cc._spread.choice import fit_if_worthwhile, price
from keras_cc._spread.design import Spread, Weights
from keras_cc._spread.fitting import Fit, Observed, fit_spread, most_rows
from keras_cc._spread.forecast import Forecast, mean_coverage
from keras_cc._spread.likelihood import Scored, score_mixture, score_rows
from keras_cc._spread.moments import dispersion_of, row_variance
from keras_cc._spread.rescaling import fit_rescaling
from keras_cc._spread.verdict import doubts
