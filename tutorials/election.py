"""Vote shares at the 2019 UK general election (section 5.2 of the paper).

No method is tuned: each gets Keras's default Adam and the same number of full-batch
steps. The data is the House of Commons Library's, under the Open Parliament Licence.
"""

import itertools
import sys
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd
from support import common
from support.uk_models import CC, CC_LINEAR, CROSS_ENTROPY, DIRICHLET, Regression, split
from support.uk_results import read_results, regression_table
from tqdm import tqdm

LIBRARY = "https://researchbriefings.files.parliament.uk/documents/"
FILES = {
    "results": "CBP-8749/HoC-GE2019-results-by-constituency.csv",
    "previous": "CBP-7979/HoC-GE2017-results-by-constituency.csv",
}
SIZES = {"linear": 0, "20 units": 20}


def compare(table: pd.DataFrame, models: dict[Any, Regression], splits: int, steps: int) -> Any:
    """Returns test errors, with zeros as they are and with parties that did not stand as absent."""
    rows = {}
    cases = itertools.product(["zeros", "absent"], models, range(splits))
    for treatment, key, seed in tqdm(list(cases), "splits"):
        data = split(table, seed, treatment == "absent")
        rows[treatment, *key, seed] = models[key].fit(*data, seed, steps).iloc[-1]
    groups = pd.DataFrame(rows).T[["MAE", "RMSE"]].groupby(level=[0, 1, 2], sort=False)
    return groups.agg([("mean", lambda x: x.mean(skipna=False)), "std"])


def convergence(table: pd.DataFrame, models: dict[Any, Regression], steps: int) -> pd.DataFrame:
    rows = {}
    for treatment, method in itertools.product(["zeros", "absent"], [CC, CC_LINEAR]):
        if model := models.get(("linear", method)):
            train, test = split(table, 0, treatment == "absent")
            model.fit(train, test, 0, steps)
            rows[treatment, method] = model.distance_from_optimum(train)
    return pd.DataFrame(rows).T


def curves(table: pd.DataFrame, models: dict[Any, Regression], steps: int, quick: bool) -> Any:
    """Returns the paper's comparisons across seeds, optimizers and Dirichlet regularization."""
    data, sizes = split(table, 0, absent=False), list(dict.fromkeys(size for size, _ in models))
    figure, axes = plt.subplots(len(sizes), 4, figsize=(18, 4 * len(sizes)), squeeze=False)

    def run(model: Regression, seed: int = 0) -> pd.DataFrame:
        return model.fit(*data, seed, steps, checks=min(20, steps // 100))

    for size, (seeds, cc, dirichlet, penalties) in zip(tqdm(sizes, "curves"), axes, strict=True):
        for colour, method in enumerate(method for key, method in models if key == size):
            for seed in range(1 if quick else 3):
                errors, label = run(models[size, method], seed).MAE, None if seed else method
                seeds.plot(errors, color=f"C{colour}", label=label)
        for method, axis in (CC, cc), (DIRICHLET, dirichlet):
            axis.plot(run(models[size, method]).loss, label="adam")
            for optimizer in [] if quick else ["rmsprop", "nadam", "sgd"]:
                axis.plot(run(Regression(method, SIZES[size], optimizer)).loss, label=optimizer)
            axis.set(title=f"{size}: {method}, by optimizer", ylabel="training loss")
        penalties.plot(run(models[size, CC]).MAE, color="black", label="CC")
        for l2 in [0.01] if quick else [0, 0.001, 0.01, 0.1]:
            errors = run(Regression(DIRICHLET, SIZES[size], l2=l2)).MAE
            penalties.plot(errors, label=f"Dirichlet, L2 {l2}")
        seeds.set(title=f"{size}: by seed", ylabel="test MAE", ylim=(0.04, 0.16))
        penalties.set(title=f"{size}: by regularization", ylabel="test MAE", ylim=(0.04, 0.16))
    for axis in axes.flat:
        axis.set_xlabel("step")
        axis.legend()
    figure.tight_layout()
    return figure


def main() -> None:
    parser = common.parser(__doc__, "election")
    parser.add_argument("--results", type=Path, help="the 2019 results by constituency, as CSV")
    parser.add_argument("--previous", type=Path, help="the 2017 results, for the turnout")
    args = parser.parse_args()
    paths = [
        getattr(args, flag)
        or common.download(LIBRARY + name, args.output, f"pass it with --{flag}")
        for flag, name in FILES.items()
    ]
    try:
        table = regression_table(*map(read_results, paths))
    except (OSError, ValueError) as error:
        sys.exit(str(error))
    args.output.mkdir(parents=True, exist_ok=True)
    table.to_csv(args.output / "table.csv")

    methods = [CC, DIRICHLET] if args.quick else [CC, CC_LINEAR, DIRICHLET, CROSS_ENTROPY]
    sizes, splits, steps = (["linear"], 2, 200) if args.quick else (list(SIZES), 10, 4000)
    models = {(size, m): Regression(m, SIZES[size]) for size in sizes for m in methods}
    common.save_table(convergence(table, models, steps), args.output, "convergence")
    common.save_table(compare(table, models, splits, steps), args.output, "errors")
    common.save_figure(curves(table, models, steps, args.quick), args.output, "curves")


if __name__ == "__main__":
    main()
