"""The time of ops.quantile beside SciPy's beta quantiles, on the backend in KERAS_BACKEND."""

import keras
import numpy as np
import pandas as pd
from scipy import stats
from timing import arguments, first_call, interleaved, save

from keras_cc import ops

SHAPES = [(1000, 3), (10_000, 3), (10_000, 5), (10_000, 50), (65_536, 12)]


def measure(rows: int, size: int, seconds: float) -> dict[str, float]:
    rng = np.random.default_rng(0)
    alpha = np.asarray(rng.uniform(1, 20, (rows, size)), "float32")
    logits = np.asarray(-alpha / rng.dirichlet(np.full(size, 3), rows), "float32")
    rest = alpha.sum(1, keepdims=True) - alpha
    first = first_call(lambda: ops.quantile(logits[:1], 0.05, alpha[:1]))
    contenders = {
        "ours": lambda: keras.ops.convert_to_numpy(ops.quantile(logits, 0.05, alpha)),
        "SciPy": lambda: stats.beta.ppf(0.05, alpha, rest),
    }
    times = interleaved(contenders, seconds, rounds=3 if rows * size < 10**5 else 1)
    return {
        "first call, s": first,
        "SciPy, ms": 1000 * times["SciPy"],
        "ratio": times["ours"] / times["SciPy"],
    }


def main() -> None:
    args = arguments(__doc__)
    table = pd.DataFrame(
        {s: measure(*s, args.seconds) for s in SHAPES[: 1 if args.quick else None]}
    )
    save(table.T.rename_axis(["rows", "K"]), args, f"quantile_{keras.backend.backend()}")


if __name__ == "__main__":
    main()
