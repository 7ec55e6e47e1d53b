"""The paper's density triangles, and its histogram of proposals per acceptance."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import special, stats
from support import common
from tqdm import tqdm

from keras_cc import ContinuousCategorical

SAMPLERS = ["naive", "ordered", "permutation", "auto"]
CORNERS = np.array([[0, 0], [1, 0], [0.5, 3**0.5 / 2]])


def triangles() -> Any:
    """Densities that are nearly flat, peaked at a vertex, and high along an edge."""
    grid = np.array([(i, j, 60 - i - j) for i in range(61) for j in range(61 - i)]) / 60
    figure, axes = plt.subplots(1, 3, figsize=(13, 3.6), layout="constrained")
    for axis, probs in zip(
        axes, ([0.3, 0.3, 0.4], [0.01, 0.09, 0.9], [0.495, 0.495, 0.01]), strict=True
    ):
        dist = ContinuousCategorical(probs=probs)
        density = dist.prob(grid.astype("float32")).numpy()
        figure.colorbar(axis.tricontourf(*(grid @ CORNERS).T, density, 20), label="density")
        axis.scatter(*(dist.sample(200, seed=(0, 1)).numpy() @ CORNERS).T, s=3, color="white")
        axis.set(title=f"$\\lambda$ = {probs}", aspect="equal")
        axis.axis("off")
    return figure


def histograms(sizes: list[int], proposals: int) -> tuple[Any, pd.DataFrame]:
    """Counts proposals for 100 draws of lambda from Dirichlet(1 / K), censored at `proposals`."""
    figure, axes = plt.subplots(1, len(sizes), figsize=(4 * len(sizes), 3.2), squeeze=False)
    medians = {}
    for axis, size in zip(axes[0], tqdm(sizes, "classes"), strict=True):
        logs = stats.loggamma.rvs(1 / size, size=(100, size), random_state=size)
        logits, costs = special.log_softmax(logs, -1).astype("float32"), {}
        for sampler in SAMPLERS:
            rate = ContinuousCategorical(logits, sampler=sampler).acceptance_rate(proposals, (0, 1))
            costs[sampler] = 1 / np.maximum(rate.numpy(), 1 / proposals)
        bins = np.linspace(0, np.log10(proposals) + 1e-3, 13)
        axis.hist(np.log10(list(costs.values())).T, bins, label=SAMPLERS)
        axis.set(title=f"K = {size}", xlabel="log10 proposals per acceptance")
        medians[size] = pd.DataFrame(costs).median()
    axes[0, 0].set_ylabel("trials")
    axes[0, 0].legend()
    return figure, pd.DataFrame(medians).T.rename_axis("K")


def main() -> None:
    args = common.parser(__doc__, "sampling").parse_args()
    common.save_figure(triangles(), args.output, "densities")
    figure, medians = histograms([3], 100) if args.quick else histograms([3, 6, 10, 20], 10_000)
    common.save_figure(figure, args.output, "proposals")
    common.save_table(medians, args.output, "median_proposals")


if __name__ == "__main__":
    main()
