"""The --costs flag."""

import json

import pytest
from support.grid_cases import FILES

from diffopf import InputError, load_grid, load_study, solve
from diffopf.cli.costs import read_costs
from diffopf.cli.main import main

RAW = FILES / "four_bus.raw"


def test_the_advice_for_a_raw_file_works(capsys):
    assert main(["solve", str(RAW)]) == 2
    assert "--costs" in capsys.readouterr().err
    assert main(["solve", str(RAW), "--costs", "10,30", "--json"]) == 0
    objective = json.loads(capsys.readouterr().out)["summary"]["objective"]
    assert objective == pytest.approx(solve(load_grid(RAW, costs=[10, 30])).objective.item())


def test_costs_replace_a_study_s(capsys):
    assert main(["solve", "ieee30", "--dispatch", "opf", "--costs", "7,7,7,7,7,7", "--json"]) == 0
    objective = json.loads(capsys.readouterr().out)["summary"]["objective"]
    assert objective == pytest.approx(7 * load_study("ieee30").grid.load.sum())


def test_the_costs_file_is_not_overwritten(tmp_path):
    path = tmp_path / "costs.csv"
    path.write_text("10\n30\n")
    assert main(["solve", str(RAW), "--costs", str(path), "--out", str(path)]) == 2
    assert path.read_text() == "10\n30\n"


@pytest.mark.parametrize(
    ("text", "costs"),
    [
        ("10.5\n-30\n", [10.5, -30]),
        ('\ufeffprice\r\n"10.5"\r\n\r\n30,\r\n', [10.5, 30]),
        ("2 0 0 2 10 0;\n2,0,0,3,1,30,0", [[2, 0, 0, 2, 10, 0], [2, 0, 0, 3, 1, 30, 0]]),
    ],
)
def test_files(tmp_path, text, costs):
    (tmp_path / "costs.csv").write_bytes(text.encode())
    assert read_costs(str(tmp_path / "costs.csv")) == costs


@pytest.mark.parametrize(
    "text", ["10,5\n30,5", "10,5", "1,10\n2,30", "10\nthirty", "10 $\n30", "2;0;0;2;1,5;0"]
)
def test_ambiguous_files_are_refused(tmp_path, text):
    (tmp_path / "costs.csv").write_text(text)
    with pytest.raises(InputError, match=r"line \d: .* is not a cost"):
        read_costs(str(tmp_path / "costs.csv"))


def test_neither_prices_nor_a_file():
    with pytest.raises(InputError, match="'10,,30' is neither"):
        read_costs("10,,30")
