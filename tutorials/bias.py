"""The bias of the maximum-likelihood mean, for the CC and the Dirichlet (section 5.1).

Both models are fitted to samples of three shares from each of the two laws. The bias is
the average error of the first fitted share, and the bars are its spread over the draws
of the true parameter.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import tensorflow as tf
from scipy import special, stats
from support import common
from tqdm import tqdm

from keras_cc import ContinuousCategorical


def dirichlet_fit(mean_log: np.ndarray) -> np.ndarray:
    """Returns the mean of the maximum-likelihood Dirichlet, by Newton's method on all rows."""
    target = mean_log.reshape(-1, mean_log.shape[-1])
    alpha, active = 0.5 / (1 - target), np.arange(len(target))
    for _ in range(200):
        now = alpha[active]
        both = np.hstack([now, now.sum(1, keepdims=True)])
        digamma, trigamma = special.digamma(both), tf.math.polygamma(np.float64(1), both).numpy()
        # The Hessian is a diagonal plus a constant, which Sherman and Morrison invert.
        gradient, inverse = digamma[:, -1:] - digamma[:, :-1] + target[active], 1 / trigamma[:, :-1]
        shared = (gradient * inverse).sum(1) / (1 / trigamma[:, -1] - inverse.sum(1))
        step = (gradient + shared[:, None]) * inverse
        alpha[active] = now + step / np.maximum(1, 2 * (-step / now).max(1, keepdims=True))
        # Past a total of 1e9 the points all but coincide, and so does the mean with them.
        active = active[(np.abs(step / now).max(1) > 1e-4) & (alpha[active].sum(1) < 1e9)]
        if not len(active):
            return (alpha / alpha.sum(1, keepdims=True)).reshape(mean_log.shape)
    raise RuntimeError(f"{len(active)} Dirichlet fits did not converge.")


def simulate(law: str, shape: tuple[int, int, int]) -> tuple[np.ndarray, np.ndarray]:
    """Returns the logs of `[n, trials, parameters, 3]` shares, and the true means."""
    rng = np.random.default_rng(0)
    if law == "CC":
        truth = ContinuousCategorical(probs=rng.dirichlet(np.ones(3), shape[-1]))
        return np.log(truth.sample(shape[:-1], seed=(0, 1))), truth.mean().numpy()
    alpha = rng.exponential(size=(shape[-1], 3))
    # A small alpha gives shares that underflow, so they are drawn as logs.
    logs = stats.loggamma.rvs(alpha, size=(*shape, 3), random_state=rng)
    return special.log_softmax(logs, -1), alpha / alpha.sum(1, keepdims=True)


def main() -> None:
    args = common.parser(__doc__, "bias").parse_args()
    shape = (3, 50, 5) if args.quick else (20, 1000, 40)
    rows = {}
    for law in "Dirichlet", "CC":
        logs, true_mean = simulate(law, shape)
        for n in tqdm(range(2, shape[0] + 1), f"{law} data"):
            fits = {
                "CC": ContinuousCategorical.experimental_fit(np.exp(logs[:n])).mean().numpy(),
                "Dirichlet": dirichlet_fit(logs[:n].mean(0)),
            }
            for model, fitted in fits.items():
                bias = 100 * (fitted.mean(0) - true_mean)[:, 0]
                rows[law, model, n] = {"mean": bias.mean(), "std": bias.std(ddof=1)}
    table = pd.DataFrame(rows).T.rename_axis(["data", "model", "n"]).sort_index()
    common.save_table(table.unstack(["data", "model"]), args.output, "bias")

    figure, axes = plt.subplots(1, 2, figsize=(11, 3.8), sharey=True, layout="constrained")
    for axis, law in zip(axes, ("Dirichlet", "CC"), strict=True):
        for offset, model in (-0.1, "Dirichlet"), (0.1, "CC"):
            line = table.loc[law, model]
            axis.errorbar(line.index + offset, line["mean"], line["std"], label=f"{model} fit")
        axis.set(title=f"{law} data", xlabel="n", xticks=range(2, shape[0] + 1, 2))
    axes[0].set_ylabel("bias, in percentage points")
    axes[0].legend()
    common.save_figure(figure, args.output, "bias")


if __name__ == "__main__":
    main()
