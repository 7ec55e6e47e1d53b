"""Independent values, from the paper's closed form in very high precision."""

import functools

import mpmath
import numpy as np


def _z(logits):
    return _cached_z(tuple(logits), mpmath.mp.dps)


@functools.cache
def _cached_z(logits, digits):
    # Ties are split by 1e-40, far below float64 resolution; the digits pay for it.
    points = [mpmath.mpf(x) + mpmath.mpf(10) ** -40 * i for i, x in enumerate(logits)]
    return mpmath.fsum(
        mpmath.exp(x) / mpmath.fprod(x - y for j, y in enumerate(points) if j != i)
        for i, x in enumerate(points)
    )


def _precision(logits):
    values = np.asarray(logits, float)
    return mpmath.workdps(300 + 4 * len(values) + 45 * (len(values) - len(set(values))))


def log_normalizer(logits):
    with _precision(logits):
        return float(mpmath.log(_z([float(x) for x in logits])))


def moment(logits, *classes):
    """E[product of x_j for j in classes], as an mpmath number."""
    logits = [float(x) for x in logits]
    with _precision(logits):
        repeats = mpmath.fprod(mpmath.factorial(classes.count(j)) for j in set(classes))
        return repeats * _z(logits + [logits[j] for j in classes]) / _z(logits)


def mean(logits):
    return np.array([float(moment(logits, j)) for j in range(len(logits))])


def covariance(logits):
    means = [moment(logits, j) for j in range(len(logits))]
    with _precision(logits):
        return np.array(
            [
                [float(moment(logits, i, j) - m * n) for j, n in enumerate(means)]
                for i, m in enumerate(means)
            ]
        )


def central_moment(logits, j, order):
    raw = [moment(logits, *[j] * n) for n in range(order + 1)]
    with _precision(logits):
        return float(
            sum(
                mpmath.binomial(order, n) * raw[n] * (-raw[1]) ** (order - n)
                for n in range(order + 1)
            )
        )


def survival(logits, j, t):
    """P(x_j > t)."""
    with _precision(logits):
        logits, t = [mpmath.mpf(float(x)) for x in logits], mpmath.mpf(float(t))
        rest = (1 - t) ** (len(logits) - 1) * _z([(1 - t) * x for x in logits])
        return float(mpmath.exp(logits[j] * t) * rest / _z(logits))


def characteristic_function(logits, t):
    with _precision(logits):
        points = [mpmath.mpc(float(x), float(y)) for x, y in zip(logits, t, strict=True)]
        total = mpmath.fsum(
            mpmath.exp(x) / mpmath.fprod(x - y for j, y in enumerate(points) if j != i)
            for i, x in enumerate(points)
        )
        return complex(total / _z([float(x) for x in logits]))


def cases(size, seed=0):
    """Rows of float32 values from each regime: flat, spread, peaked, tied, clustered."""
    rng = np.random.default_rng(seed)
    normal, first = rng.normal(size=(10, size)), np.arange(size) == 0
    rows = [
        np.zeros(size),
        1e-4 * normal[0],
        normal[1] + 1000,
        10 * normal[2],
        1e4 * normal[3],
        normal[4] + size * first,
        normal[5] + 1e5 * first,
        np.round(2 * normal[6]),
        -40.0 * (np.arange(size) % 2) + 1e-3 * normal[7],
        -np.exp(4 * np.abs(normal[8])),
    ]
    return np.array(rows, "float32")


def kl_divergence(p, q):
    p, q = [float(x) for x in p], [float(x) for x in q]
    with _precision(p + q):
        tilt = mpmath.fsum((mpmath.mpf(p[j]) - q[j]) * moment(p, j) for j in range(len(p)))
        return float(mpmath.log(_z(q) / _z(p)) + tilt)
