"""Writes CSV files as people save them."""

import csv
import io


def save(rows, path, encoding="utf-8", delimiter=",", number=str, above=""):
    text = io.StringIO()
    cells = [[number(cell) if isinstance(cell, int) else cell for cell in row] for row in rows]
    csv.writer(text, delimiter=delimiter).writerows(cells)
    path.write_bytes((above + text.getvalue()).encode(encoding))
    return path
