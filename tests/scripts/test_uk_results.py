import pandas as pd
import pytest
from support.uk_results import read_results, regression_table

from tests.scripts.files import save
from tests.support import shared

pytestmark = pytest.mark.programs


@pytest.mark.parametrize(
    "style",
    [
        {},
        {"encoding": "utf-8-sig", "number": "{:,}".format},
        {"encoding": "cp1252", "delimiter": ";", "number": lambda n: f"{n:,}".replace(",", ".")},
        {"encoding": "utf-16", "delimiter": "\t", "number": "{:.1f}".format},
        {"number": "{:.4E}".format},
        {"delimiter": ";", "number": lambda n: f"{n:.4E}".replace(".", ",")},
        {"delimiter": ";", "above": "sep=;\r\nResults\r\n\r\n"},
    ],
)
@pytest.mark.parametrize("snake_case", [False, True])
def test_files_as_spreadsheets_save_them(election_csv, tmp_path, style, snake_case):
    if snake_case:
        election_csv[0] = [name.lower().replace(" ", "_") for name in election_csv[0]]
    table = read_results(save([*election_csv, [""] * 10], tmp_path / "r.csv", **style))
    assert table.reset_index().to_numpy().tolist() == election_csv[1:]


@pytest.mark.parametrize(
    ("column", "cell", "message"),
    [
        (0, "X000", "line 4: ons_id is 'X000'"),
        (2, "France", "line 4: country_name"),
        (4, "50,75", "line 4: electorate is '50,75'"),
        (5, 12, "line 4: valid_votes"),
        (4, "5.07505E+04", "line 4: electorate"),
        (6, "", "line 4: con"),
        (7, "-3", "line 4: lab"),
    ],
)
def test_a_bad_cell_is_named(election_csv, tmp_path, column, cell, message):
    election_csv[3][column] = cell
    with pytest.raises(ValueError, match=message):
        read_results(save(election_csv, tmp_path / "r.csv"))


def test_missing_columns_and_constituencies(election_csv, tmp_path):
    with pytest.raises(ValueError, match=r"lacks the columns \['snp'\]"):
        read_results(save([row[:-1] for row in election_csv], tmp_path / "r.csv"))
    table = read_results(save(election_csv, tmp_path / "r.csv"))
    with pytest.raises(ValueError, match="lacks 1 constituencies, such as X000"):
        regression_table(table, table[1:])


def test_the_real_files_give_the_reference_table():
    actual = regression_table(
        *(read_results(shared(f"data/uk/results_{y}.csv")) for y in (2019, 2017))
    )
    expected = pd.read_csv(shared("data/uk/table_2019.csv"), index_col="ons_id")
    pd.testing.assert_frame_equal(actual, expected, check_dtype=False, atol=1e-6, rtol=0)
