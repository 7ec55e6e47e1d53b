"""The log normalizer and the moments, which are its derivatives."""

from keras_cc import _backend
from keras_cc._backend import Plan, Tensor
from keras_cc._family.derivatives import differentiable, rule_of
from keras_cc._kernel import Quadrature, SecondMoments, first_order


def log_normalizer(logits: Tensor, *alpha: Tensor) -> Tensor:
    value, *gradients = _backend.run(_log_normalizer_kernel, logits, *alpha)
    return _backend.with_gradient(value, _log_normalizer_rule, logits, *alpha, *gradients)


def log_normalizer_alone(logits: Tensor, alpha: Tensor) -> Tensor:
    """The same, sooner, for a caller that seldom takes its gradients."""
    value = _backend.run(_value_kernel, logits, alpha)[0]
    return _backend.with_gradient(value, _late_rule, logits, alpha)


def mean(logits: Tensor, *alpha: Tensor, portable: bool = False) -> Tensor:
    """The mean; `portable` keeps XLA out of a graph."""
    value = _backend.run(_mean_kernel, logits, *alpha, plan=Plan(portable=portable))[0]
    return _backend.with_gradient(value, mean_rule, logits, *alpha)


def mean_log(logits: Tensor, alpha: Tensor) -> Tensor:
    """The expected log of each share; 0 for an absent class."""
    value = _backend.run(_log_normalizer_kernel, logits, alpha)[2]
    return _backend.with_gradient(value, mean_log_rule, logits, alpha)


def variance(logits: Tensor, *alpha: Tensor) -> Tensor:
    return differentiable(_variance_kernel, logits, *alpha)


def covariance(logits: Tensor, *alpha: Tensor) -> Tensor:
    return differentiable(_covariance_kernel, logits, *alpha)


def covariance_product(logits: Tensor, vector: Tensor, *alpha: Tensor) -> Tensor:
    """The covariance times a vector of the same shape as the logits."""
    return differentiable(_covariance_product_kernel, logits, vector, *alpha)


def mean_rule(upstream: Tensor, logits: Tensor, *alpha: Tensor) -> list[Tensor]:
    in_alpha = rule_of(_smooth_mean_kernel)(upstream, logits, *alpha)[1:]
    return [lambda: covariance_product(logits, upstream, *alpha), *in_alpha]


def mean_log_rule(upstream: Tensor, logits: Tensor, alpha: Tensor) -> list[Tensor]:
    return list(rule_of(_smooth_mean_log_kernel)(upstream, logits, alpha))


def _log_normalizer_rule(upstream: Tensor, *arrays: Tensor) -> list[Tensor]:
    count = len(arrays) // 2
    parameters, pairs = (
        arrays[:count],
        zip(arrays[count:], (mean_rule, mean_log_rule), strict=False),
    )
    gradients = [_backend.with_gradient(value, rule, *parameters) for value, rule in pairs]
    return [upstream[..., None] * gradient for gradient in gradients] + [None] * count


def _late_rule(upstream: Tensor, logits: Tensor, alpha: Tensor) -> list[Tensor]:
    return [upstream[..., None] * function(logits, alpha) for function in (mean, mean_log)]


class _ValueOnly(Quadrature):
    order = 0


def _value_kernel(logits: Tensor, alpha: Tensor) -> tuple[Tensor]:
    rows = _ValueOnly(logits, alpha)
    return (rows.flat(rows.top + rows.shifted_log_normalizer()),)


def _log_normalizer_kernel(logits: Tensor, *alpha: Tensor) -> tuple[Tensor, ...]:
    rows = first_order(logits, *alpha)
    results = rows.flat(rows.top + rows.shifted_log_normalizer()), rows.outer(rows.mean())
    return (
        (*results, rows.outer(rows.mean_log()))
        if alpha and isinstance(rows, Quadrature)
        else results
    )


def _mean_kernel(logits: Tensor, *alpha: Tensor) -> tuple[Tensor]:
    rows = first_order(logits, *alpha)
    return (rows.outer(rows.mean()),)


def _smooth_mean_kernel(logits: Tensor, alpha: Tensor) -> tuple[Tensor]:
    rows = SecondMoments(logits, alpha)
    return (rows.outer(rows.mean()),)


def _smooth_mean_log_kernel(logits: Tensor, alpha: Tensor) -> tuple[Tensor]:
    rows = SecondMoments(logits, alpha)
    return (rows.outer(rows.mean_log()),)


def _variance_kernel(logits: Tensor, *alpha: Tensor) -> tuple[Tensor]:
    rows = SecondMoments(logits, *alpha)
    return (rows.outer(rows.variance()),)


def _covariance_product_kernel(logits: Tensor, vector: Tensor, *alpha: Tensor) -> tuple[Tensor]:
    rows = SecondMoments(logits, *alpha)
    return (rows.outer(rows.covariance_product(rows.inner(vector))),)


def _covariance_kernel(logits: Tensor, *alpha: Tensor) -> tuple[Tensor]:
    return (SecondMoments(logits, *alpha).covariance(),)
