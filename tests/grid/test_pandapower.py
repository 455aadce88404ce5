"""pandapower networks."""

import json

import pytest
from pytest import approx
from support.grid_cases import FILES

from diffopf import DiffopfWarning, InputError, load_grid, solve


def load_json(tmp_path, document):
    (tmp_path / "case.json").write_text(json.dumps(document, sort_keys=True))
    return load_grid(tmp_path / "case.json")


def pandapower_with(table, column, value):
    document = json.loads((FILES / "pandapower.json").read_text())
    frame = document["_object"].setdefault(table, dict(document["_object"]["line"]))
    content = json.loads(frame["_object"])
    if column not in content["columns"]:
        content["columns"].append(column)
        content["data"] = [[*row, None] for row in content["data"]]
    content["data"][0][content["columns"].index(column)] = value
    frame["_object"] = json.dumps(content)
    return document


def test_pandapower_agrees_with_its_own_opf():
    out = solve(load_grid(FILES / "pandapower.json"))
    assert out.grid.buses.number.tolist() == [0, 1, 2, 7, 5, 9, 10, 11]
    assert out.objective.item() == approx(2166.8596, abs=1e-2)
    assert out.flow[:6].tolist() == approx([41.1535, -18.0299, 46.2473, 0.0, -5.7535, 15.2417], abs=1e-3)
    assert out.lmp[:7].tolist() == approx([10.0, 76.4423, 35.0, 58.5993, 35.0, 41.7402, 42.5204], abs=1e-3)


@pytest.mark.parametrize(
    ("table", "column", "value", "message"),
    [
        ("tcsc", "in_service", True, "table tcsc"),
        ("trafo", "tap_dependency_table", True, "tabular"),
        ("trafo", "tap2_pos", 3, "second tap changer"),
        ("trafo3w", "tap_at_star_point", True, "trafo3w 0"),
        ("poly_cost", "et", "sgen", None),
        ("pwl_cost", "points", [[0, 5, 1], [6, 9, 2]], "each segment must start"),
        ("line", "x_ohm_per_km", None, "line 0: x_ohm_per_km is missing"),
        ("ward", "bus", 99, "export the network again"),
    ],
)
def test_pandapower_refusals_and_warnings(tmp_path, table, column, value, message):
    expected = (
        pytest.raises(InputError, match=message)
        if message
        else pytest.warns(DiffopfWarning, match="ext_grid 0")
    )
    with expected:
        load_json(tmp_path, pandapower_with(table, column, value))


def test_pandapower_ratings_hold_without_a_loading_limit(tmp_path):
    text = (FILES / "pandapower.json").read_text().replace("max_loading_percent", "remark")
    with pytest.warns(DiffopfWarning, match="no max_loading_percent"):
        grid = load_json(tmp_path, json.loads(text))
    assert grid.branches.limit[1] == approx(0.3 * 110 * 3**0.5)
