"""The value of --costs: prices with commas, or the name of a file of them."""

import os
import re
from pathlib import Path

from diffopf.errors import InputError
from diffopf.io.text import read_text

_COST_ROW_WIDTH = 5  # the shortest gencost row that holds a parameter


def read_costs(given: str) -> list[float] | list[list[float]]:
    """The ``costs`` of ``load_grid``. A file has a price or a gencost row on each line, below any heading."""
    if (prices := _numbers(given)) and not os.path.isfile(given):
        return prices
    try:
        text = read_text(Path(os.path.expanduser(given)))
    except OSError as error:
        raise InputError(
            f"--costs takes prices such as 10,50 or a file, and {given!r} is neither: {error.strerror}."
        ) from None
    except InputError as error:
        raise InputError(f"{given}: {error}. Save the costs as CSV.") from None
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip(" \t,;")]
    if lines and not re.match(r"""[\s"']*[-+.\d]""", lines[0][1]):
        del lines[0]
    table = [_numbers(line) for _, line in lines]
    are_prices = all(len(row) <= 1 for row in table)
    for (number, line), row in zip(lines, table, strict=True):
        if not row or (not are_prices and len(row) < _COST_ROW_WIDTH):
            raise InputError(
                f"{given}, line {number}: {line.strip()[:40]!r} is not a cost. Give each line a price in "
                "$/MWh, with a decimal point and nothing else, or a row of MATPOWER's gencost."
            )
    return [row[0] for row in table] if are_prices else table


def _numbers(line: str) -> list[float]:
    """Empty unless every cell is a number."""
    line = line.strip().rstrip(",;")
    separator = ";" if ";" in line else "\t" if "\t" in line else r"\s*,\s*|\s+"
    try:
        return [float(cell.strip().strip('"')) for cell in re.split(separator, line)]
    except ValueError:
        return []
