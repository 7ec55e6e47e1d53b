"""Compares five likelihoods for shares by cross-validation, on public tables or on your own.

    python tutorials/regress_shares.py --data FOLDER
    python tutorials/regress_shares.py --csv soil.csv --shares sand silt clay --predictors depth

FOLDER holds arctic_lake.csv and glacial_tills.csv (Aitchison, 2003, as in the R package
DirichletReg), and table_2019.csv (the table.csv that election.py writes), at any depth.

With --csv it also writes the tilted Dirichlet's predictions and 90% intervals for every line.
Leave all the shares of a line blank to have it predicted only.

Every model is linear, and chooses among six settings by cross-validation within the training rows.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from support import common
from support.share_models import CC, COMMON, FULL, LOGISTIC_NORMAL, TILTED, Prediction, Regression
from support.share_tables import Columns, Table, read_table
from tqdm import tqdm

TABLES = {
    "arctic_lake": Columns(["sand", "silt", "clay"], ["depth"], ["depth"]),
    "glacial_tills": Columns(
        ["Red.Sandstone", "Gray.Sandstone", "Crystalline", "Miscellaneous"], ["Pcount"], ["Pcount"]
    ),
    "table_2019": Columns(
        ["con", "lab", "ld", "snp", "rest"],
        ["country", "constituency_type", "electorate", "previous_turnout"],
        zeros_are_absent=True,
    ),
}
FAMILIES = [CC, TILTED, COMMON, FULL, LOGISTIC_NORMAL]
PENALTIES = [0.1, 0.3, 1.0, 3.0, 10.0, 30.0]


class Tuner:
    """A family's six settings: six penalties, or for the tilted head two in each of its forms."""

    def __init__(self, family: str, table: Table, resolution: float, quick: bool) -> None:
        forms = ["class", "mean", "inputs"] if family == TILTED and not quick else ["class"]
        penalties = [1.0] if quick else PENALTIES[1::3] if family == TILTED else PENALTIES
        models = [Regression(family, table, resolution, form) for form in forms]
        self.settings = [(model, penalty) for model in models for penalty in penalties]

    def fit(self, rows: np.ndarray) -> Regression:
        def score(setting: tuple[Regression, float]) -> float:
            (model, penalty), total = setting, 0.0
            for train, held_out in folds(rows, 3):
                model.fit(train, penalty)
                total += model.log_likelihood(held_out).sum()
            return -np.inf if np.isnan(total) else total

        model, penalty = max(self.settings, key=score) if self.settings[1:] else self.settings[0]
        model.fit(rows, penalty)
        return model


def folds(rows: np.ndarray, count: int) -> list[tuple[np.ndarray, np.ndarray]]:
    parts = np.array_split(np.random.default_rng(0).permutation(rows), count)
    return [(np.setdiff1d(rows, part), part) for part in parts]


def known_rows(table: Table) -> np.ndarray:
    return np.flatnonzero(table.shares.any(1))


def cross_validate(tuner: Tuner, table: Table, resolution: float, count: int) -> dict[str, float]:
    parts = []
    for train, held_out in folds(known_rows(table), count):
        model = tuner.fit(train)
        predicted = model.predict(table.x[held_out], table.present[held_out])
        parts.append((held_out, model.log_likelihood(held_out), *predicted))
    rows, scores, mean, low, high = map(np.concatenate, zip(*parts, strict=True))
    shares, present = table.shares[rows], table.present[rows]
    varies = present & (present.sum(1, keepdims=True) > 1)
    # A zero stands for any share below the resolution.
    covered = (np.where(shares > 0, shares, resolution) >= low) & (shares <= high)
    return {
        "log likelihood": scores.mean(),
        "standard error": scores.std(ddof=1) / len(scores) ** 0.5,
        "MAE": np.abs(mean - shares).mean(),
        "coverage": covered[varies].mean(),
        "width": (high - low)[varies].mean(),
    }


def draw_bands(table: Table, tuners: dict[str, Tuner], folder: Path) -> None:
    depth = np.linspace(table.predictors.depth.min(), table.predictors.depth.max(), 40)
    shown = [family for family in (CC, FULL, TILTED) if family in tuners]
    figure, axes = plt.subplots(1, len(shown), figsize=(12, 3.6), sharey=True, layout="constrained")
    for axis, family in zip(axes, shown, strict=True):
        model = tuners[family].fit(known_rows(table))
        mean, low, high = model.predict(np.log(depth)[:, None], np.ones((len(depth), 3), bool))
        for k, name in enumerate(TABLES["arctic_lake"].shares):
            axis.fill_between(depth, low[:, k], high[:, k], color=f"C{k}", alpha=0.2, linewidth=0)
            axis.plot(depth, mean[:, k], color=f"C{k}", label=name)
            axis.scatter(table.predictors.depth, table.shares[:, k], 10, f"C{k}")
        axis.set(title=family, xlabel="depth, m")
    axes[0].set_ylabel("share, with its 90% interval")
    axes[-1].legend()
    common.save_figure(figure, folder, "arctic_lake")


def write_predictions(table: Table, columns: Columns, predicted: Prediction, folder: Path) -> None:
    frame = table.predictors.rename_axis("line")
    for k, name in enumerate(columns.shares):
        frame = frame.assign(
            **{f"{name}_{part}": v[:, k] for part, v in predicted._asdict().items()}
        )
    frame.to_csv(folder / "predictions.csv", float_format="%.6g")
    print(f"Saved {folder / 'predictions.csv'}")


def find(folder: Path, name: str) -> Path:
    for path in sorted(folder.rglob(f"{name}.csv")):
        return path
    raise ValueError(f"{folder} holds no {name}.csv. See --help for where the tables come from.")


def main() -> None:
    parser = common.parser(__doc__, "regress_shares")
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("--data", type=Path, help="a folder with the three public tables")
    source.add_argument("--csv", type=Path, help="a table of your own")
    parser.add_argument(
        "--shares", nargs="+", default=[], help="columns of shares, counts or percentages"
    )
    parser.add_argument(
        "--predictors", nargs="+", default=[], help="columns of numbers or categories"
    )
    parser.add_argument("--log", nargs="+", default=[], help="the predictors to take the log of")
    parser.add_argument(
        "--absent", action="store_true", help="a zero means that the class cannot occur"
    )
    parser.add_argument(
        "--resolution", type=float, default=1e-3, help="any other zero is below this"
    )
    parser.add_argument("--decimal", choices=[".", ","], help="the decimal mark, if it is in doubt")
    parser.add_argument("--no-compare", action="store_true", help="only write the predictions")
    args = parser.parse_args()
    if not 0 < args.resolution < 0.5:
        parser.error("--resolution must be a share between 0 and 0.5")
    columns = Columns(args.shares, args.predictors, args.log, args.absent)
    try:
        if args.csv:
            tables = {args.csv.stem: read_table(args.csv, columns, args.decimal)}
        else:
            names = list(TABLES)[: 1 if args.quick else None]
            tables = {name: read_table(find(args.data, name), TABLES[name]) for name in names}
    except (OSError, ValueError) as error:
        sys.exit(str(error))

    args.output.mkdir(parents=True, exist_ok=True)
    results, families = {}, [TILTED] if args.no_compare and args.csv else FAMILIES
    for name, table in tables.items():
        tuners = {family: Tuner(family, table, args.resolution, args.quick) for family in families}
        for family in tqdm([] if args.no_compare else families, name):
            results[name, family] = cross_validate(
                tuners[family], table, args.resolution, 2 if args.quick else 5
            )
        if args.csv:
            predicted = tuners[TILTED].fit(known_rows(table)).predict(table.x, table.present)
            write_predictions(table, columns, predicted, args.output)
        elif name == "arctic_lake":
            draw_bands(table, tuners, args.output)
    if results:
        common.save_table(
            pd.DataFrame(results).T.rename_axis(["table", "model"]), args.output, "scores"
        )


if __name__ == "__main__":
    main()
