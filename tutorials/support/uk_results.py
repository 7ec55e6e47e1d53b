"""Reads the House of Commons Library's election results into the paper's table."""

import codecs
import io
import re
from pathlib import Path

import pandas as pd

PARTIES = ["con", "lab", "ld", "snp"]
COUNTRIES = ["England", "Northern Ireland", "Scotland", "Wales"]
_TEXT = ["ons_id", "constituency_name", "country_name", "constituency_type"]
_COUNTS = ["electorate", "valid_votes", *PARTIES]
_CHOICES = {"country_name": COUNTRIES, "constituency_type": ["Borough", "Burgh", "County"]}
# Votes are whole numbers, so a mark before three digits can only separate thousands.
_WHOLE = r"^(\d+|\d{1,3}(?:[,.'\u2019\s]\d{3})+)(?:[.,]0{1,2})?$"


def read_results(path: Path) -> pd.DataFrame:
    """One election by ONS id, in either header style, also as a spreadsheet saves it."""
    lines = re.split(r"\r\n|\r|\n", _decode(path.read_bytes()))
    starts = [n for n, line in enumerate(lines) if re.search(r"ons[ _]id", line, re.IGNORECASE)]
    if not starts:
        raise ValueError(f"{path} has no 'ONS ID' column. Pass the results by constituency as CSV.")
    table = pd.read_csv(
        io.StringIO("\n".join(lines[starts[0] :])),
        sep=max(",;\t|", key=lines[starts[0]].count),
        dtype=str,
        index_col=False,
        keep_default_na=False,
        skip_blank_lines=False,
        skipinitialspace=True,
    )
    table.columns = ["_".join(name.lower().split()) for name in table.columns]
    if missing := [name for name in _TEXT + _COUNTS if name not in table]:
        raise ValueError(f"{path} lacks the columns {missing}. Use the Library's complete file.")
    table = table[_TEXT + _COUNTS].fillna("").apply(lambda column: column.str.strip())
    table = table[(table != "").any(axis=1)]
    if table.empty:
        raise ValueError(f"{path} has no constituencies. Use the Library's complete file.")

    def check(valid: pd.Series, name: str, expected: str) -> None:
        if not valid.all():
            row = valid.idxmin()
            raise ValueError(
                f"{path}, line {starts[0] + row + 2}: {name} is '{table.loc[row, name]}', but "
                f"must be {expected}. Correct or remove the line."
            )

    check((table.ons_id != "") & ~table.ons_id.duplicated(), "ons_id", "a code used once")
    for name, choices in _CHOICES.items():
        table[name] = table[name].str.title()
        check(table[name].isin(choices), name, f"one of {choices}")
    for name in _COUNTS:
        whole = table[name].str.extract(_WHOLE, expand=False)
        check(whole.notna(), name, "a whole number")
        table[name] = whole.str.replace(r"\D", "", regex=True).astype(int)
    total = table.valid_votes
    within = (total > 0) & (total >= table[PARTIES].sum(axis=1)) & (total <= table.electorate)
    check(within, "valid_votes", "between the parties' votes and the electorate")
    return table.set_index("ons_id")


def regression_table(results: pd.DataFrame, previous: pd.DataFrame) -> pd.DataFrame:
    """The four predictors, and the votes for four parties and the rest."""
    if len(missing := results.index.difference(previous.index)):
        raise ValueError(
            f"The previous election lacks {len(missing)} constituencies, such as {missing[0]}. "
            "Use two elections with the same boundaries, such as 2019 and 2017."
        )
    table = results.rename(columns={"constituency_name": "constituency", "country_name": "country"})
    table["previous_turnout"] = previous.valid_votes / previous.electorate
    table["rest"] = table.valid_votes - table[PARTIES].sum(axis=1)
    predictors = ["country", "constituency_type", "electorate", "previous_turnout"]
    return table[["constituency", *predictors, *PARTIES, "rest"]]


def _decode(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        # Only names hold other letters than ASCII, and the models do not use them.
        return data.decode("cp1252", errors="replace")
