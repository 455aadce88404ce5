"""Names stay text, however a spreadsheet splits the file."""

import csv
from io import StringIO

import pandas as pd
import pytest

from diffopf.io.files import csv_text


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize("name", ["a;=1+1;b", "a\t@b", "a; +1", 'a;"=1"', "a\n-1", "a\r=1", "\t=1", "=1;=2"])
def test_no_cell_starts_a_formula(name, separator):
    text = csv_text(pd.DataFrame({"farm": [name], name: [1.5]}))
    rows = list(csv.reader(text.splitlines(keepends=True), delimiter=separator))
    assert not [cell for row in rows for cell in row if cell.lstrip().startswith(tuple("=+-@"))]
    assert pd.read_csv(StringIO(text))["farm"][0].replace("'", "") == name.replace("\r", "\n")


def test_harmless_names_and_negative_numbers_are_kept():
    assert csv_text(pd.DataFrame({"farm": ["a;b-c"], "MW": [-1.5]})) == "farm,MW\na;b-c,-1.5\n"
