"""The distribution that a `ShareModel` predicts."""

from typing import Any

from tensorflow_probability import distributions as tfd

from keras_cc.distribution._multinomial import TiltedDirichletMultinomial
from keras_cc.distribution._tilted_dirichlet import TiltedDirichlet


def mixture(log_weight: Any, logits: Any, alpha: Any, resolution: float | None, total: Any) -> Any:
    """Returns a mixture over shares, or over counts with a `total`.

    The components are on the batch's last axis.
    """
    if total is None:
        parts = TiltedDirichlet(logits, alpha, resolution)
    else:
        parts = TiltedDirichletMultinomial(total, logits, alpha)
    return tfd.MixtureSameFamily(tfd.Categorical(log_weight), parts)
