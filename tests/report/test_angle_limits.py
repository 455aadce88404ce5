"""A line that is held by its angle limit."""

import json

import numpy as np
import pytest
from support.study_files import TWO_BUSES

import diffopf
from diffopf.cli.main import main


@pytest.mark.parametrize("periods", [[], ["--periods", "1"]])
def test_it_shows_as_binding_with_the_price_of_its_angle(tmp_path, capsys, periods):
    """Three degrees let 52 MW through a line of 1,000 MW/rad, and each saves 30 - 10 $/MWh."""
    case, out = tmp_path / "two.m", tmp_path / "out.json"
    case.write_text(TWO_BUSES.replace("-360 360", "-3 3"))
    assert main(["solve", str(case), "--out", str(out), *periods]) == 0
    row = next(line.split() for line in capsys.readouterr().out.splitlines() if line.startswith("  1-2"))
    assert row[-2:] == ["0.000", "20,000.000"]
    written = json.loads(out.read_text())
    assert np.ravel(written["branches"]["angle_price"]) == pytest.approx([20_000])
    assert written["units"]["angle_price"] == "$/h/rad"
    frame = diffopf.solve(diffopf.load_grid(case)).to_frames()["branches"]
    assert frame.loc[1, ["line_price", "angle_price"]].tolist() == pytest.approx([0, 20_000])
