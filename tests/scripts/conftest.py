import importlib
import sys

import numpy as np
import pytest

from tests.support import ROOT

sys.path += [str(ROOT / "tutorials"), str(ROOT / "benchmarks")]


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs a script's quick mode in this process, and returns its output folder."""

    def run(script, *arguments):
        options = ["--quick", "--output", tmp_path / "out", *arguments]
        monkeypatch.setattr(sys, "argv", [script, *map(str, options)])
        importlib.import_module(script).main()
        return tmp_path / "out"

    return run


@pytest.fixture
def offline(monkeypatch):
    def refuse(*_, **__):
        raise OSError("no network")

    monkeypatch.setattr("urllib.request.urlopen", refuse)
    monkeypatch.setattr("keras.datasets.mnist.load_data", refuse)


@pytest.fixture
def election_csv():
    """Made-up results, as lines of cells under the Library's headers."""
    rng = np.random.default_rng(0)
    header = "ONS ID,Constituency name,Country name,Constituency type,Electorate,Valid votes"
    rows = [[*header.split(","), "Con", "Lab", "LD", "SNP"]]
    for n in range(40):
        country = ["England", "Scotland", "Wales", "Northern Ireland"][n % 4]
        votes = rng.integers(1000, 9000, 4) * [1, 1, 1, country == "Scotland"]
        place = [f"X{n:03}", f"Môn, ward {n}", country, ["County", "Borough"][n % 3 > 0]]
        rows.append([*place, 50_750 + 100 * n, int(votes.sum()) + 500, *votes.tolist()])
    return rows
