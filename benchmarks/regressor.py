"""The time and memory of a warm ShareRegressor fit, beside a cross-validated Dirichlet regression.

That has SciPy's L-BFGS with exact gradients, five folds and six ridges, and then a last fit.
"""

import tracemalloc

import numpy as np
import pandas as pd
from scipy import optimize, special
from timing import arguments, first_call, interleaved, save

from keras_cc import ShareRegressor


def dirichlet_loss(
    vector: np.ndarray, x: np.ndarray, logs: np.ndarray, ridge: float
) -> tuple[float, np.ndarray]:
    weights = vector.reshape(x.shape[1], -1)
    alpha = np.exp(np.minimum(x @ weights, 20))
    total, slopes = alpha.sum(1, keepdims=True), weights * (np.arange(len(weights)) > 0)[:, None]
    value = special.gammaln(total).sum() + ((alpha - 1) * logs - special.gammaln(alpha)).sum()
    gradient = x.T @ (alpha * (special.digamma(total) - special.digamma(alpha) + logs))
    return ridge / 2 * np.sum(slopes**2) - value, (ridge * slopes - gradient).ravel()


def cross_validated_dirichlet(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    x, logs, folds = np.column_stack([np.ones(len(x)), x]), np.log(y), np.arange(len(x)) % 5

    def fit(rows: np.ndarray, ridge: float) -> np.ndarray:
        start, data = np.zeros(x.shape[1] * y.shape[1]), (x[rows], logs[rows], ridge)
        return np.asarray(optimize.minimize(dirichlet_loss, start, data, "L-BFGS-B", True).x)

    def held_out(ridge: float) -> float:
        return sum(
            dirichlet_loss(fit(folds != f, ridge), x[folds == f], logs[folds == f], 0)[0]
            for f in range(5)
        )

    return fit(folds >= 0, min([0.1, 0.3, 1.0, 3.0, 10.0, 30.0], key=held_out))


def measure(rows: int, kind: str, seconds: float) -> dict[str, float]:
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, 10))
    logits = x @ rng.normal(0, 0.2, (10, 5))
    noise = rng.normal(size=(rows, 5)) @ rng.normal(0, 0.2, (5, 5))
    y = (
        rng.gamma(40 * special.softmax(logits, 1))
        if kind == "Dirichlet"
        else np.exp(logits + noise)
    )
    y = y / y.sum(1, keepdims=True)
    contenders = {
        "ours": lambda: ShareRegressor().fit(x, y),
        "base": lambda: cross_validated_dirichlet(x, y),
    }
    first = first_call(contenders["ours"])
    times = interleaved(contenders, seconds, rounds=5 if rows <= 1000 else 1)
    tracemalloc.start()
    components = ShareRegressor().fit(x, y).components_
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    ratio = times["ours"] / times["base"]
    return {
        "first, s": first,
        "warm, s": times["ours"],
        "ratio": ratio,
        "components": components,
        "arrays, MB": peak,
    }


def main() -> None:
    args = arguments(__doc__)
    cases = [(rows, kind) for rows in (1000, 10_000) for kind in ("Dirichlet", "logistic-normal")]
    table = pd.DataFrame(
        {c: measure(*c, args.seconds) for c in ([(20, "Dirichlet")] if args.quick else cases)}
    )
    save(table.T.rename_axis(["rows", "data"]), args, "regressor")


if __name__ == "__main__":
    main()
