"""PSS/E RAW files."""

import re

import numpy as np
import powerio
import pytest
from pytest import approx
from support.grid_cases import FILES, assert_same_grid

from diffopf import DiffopfWarning, InputError, load_grid, solve

RAW = (FILES / "four_bus.raw").read_text()
THREE_BUS = FILES / "three_bus.m"
# 120 MW at bus 3, units at buses 1 and 3, and three equal lines, of which 1-3 lets 90 MW through. No Q.
TRIANGLE = (FILES / "triangle.raw").read_text()
GENERATOR = "3,'1',60,0,99,-99,1,0,100,0,1,0,0,1,1,100,200,0,1,1"


def converted(token):
    return powerio.emit(powerio.parse(THREE_BUS), token).text


def load_raw(tmp_path, text, costs=(10, 30)):
    (tmp_path / "case.raw").write_text(text)
    return load_grid(tmp_path / "case.raw", costs=costs)


def objective(tmp_path, text):
    return solve(load_raw(tmp_path, text, [10, 50])).objective.item()


def changed(old, new, text=RAW):
    assert old in text
    return text.replace(old, new)


def with_record(section, record, text=RAW):
    return changed(f"0 / END OF {section} DATA", f"{record}\n0 / END OF {section} DATA", text)


def test_raw_has_no_costs():
    with pytest.raises(InputError, match=r"no generator costs.*2 generators.*costs="):
        load_grid(FILES / "four_bus.raw")


def test_raw_values(tmp_path):
    grid = load_raw(tmp_path, RAW)
    assert grid.buses.number.tolist() == [1, 2, 3, 4, 5]
    assert grid.load.tolist() == [0, 108, 0, 20, 0]
    # On the system base the winding pairs have x = 0.2, 0.16 and 0.24, so the star has 0.14, 0.06 and 0.1.
    reactance = [0.1, 0.2 * 1.05 * 1.1, 0.14 * 1.05, 0.06, 0.1]
    assert grid.branches.susceptance == approx(100 / np.array(reactance))
    assert np.degrees(grid.branches.shift) == approx([0, 3, 0, 0, 30])
    assert grid.branches.limit.tolist() == [60, 70, 80, 70, 30]
    out = solve(grid)
    assert out.dc_flow.tolist() == approx([30])
    assert out.generation.sum().item() == approx(108 + 20 + 2 + 5 * (30 / 500) ** 2)  # the last is I^2 R


@pytest.mark.parametrize("ending", ["0", " 0 / end of this section", "0 /End of Bus data", "0,", "0 END"])
def test_raw_sections_need_no_comments(tmp_path, ending):
    assert_same_grid(load_raw(tmp_path, re.sub(r"(?m)^0 / END.*", ending, RAW)), load_raw(tmp_path, RAW))


@pytest.mark.parametrize("token", ["psse", "psse34", "psse35"])
def test_raw_revisions(tmp_path, token):
    expected = load_grid(THREE_BUS, costs=[10, 30])
    text = converted(token)
    for variant in (text, re.sub(r"(?m)^0 / END.*", "0", text)):
        out = solve(load_raw(tmp_path, variant))
        assert out.lmp.tolist() == approx(solve(expected).lmp.tolist())
        assert out.objective.item() == approx(solve(expected).objective.item())


def test_raw_winding_out_of_service(tmp_path):
    grid = load_raw(tmp_path, RAW.replace("'T3',1", "'T3',2"))
    assert grid.branches.in_service.tolist() == [True, True, True, False, True]


@pytest.mark.parametrize("end", ["", "Q", "q / done\nmore", "// written by a converter", "/ end\n\n@! note"])
def test_endings(tmp_path, end):
    assert objective(tmp_path, TRIANGLE + end) == approx(2400)


def test_prose_at_the_end_is_named(tmp_path):
    with pytest.warns(DiffopfWarning, match="line 31 and those after it are not read"):
        assert objective(tmp_path, TRIANGLE + "Written by a converter\n") == approx(2400)


def test_comments_may_stand_anywhere(tmp_path):
    header, body = RAW.split("tests\n")
    commented = header + "tests\n" + body.replace("\n", " / it's, a remark\n// and another\n\n")
    assert_same_grid(load_raw(tmp_path, commented), load_raw(tmp_path, RAW))


@pytest.mark.parametrize(
    ("stated", "left_out"),
    [
        ("0, 100.00, 33", ",, 33"),
        ("4,'1 ',1,1,1,20.0,10.0,0.0,0.0,0.0,0.0,1,1,0", "4,,,,,20"),
        ("2,'1 ',1,2.0,10.0", "2 'a/b' , , 2"),
        ("'THREE', 115.0", "'O'BRIEN, A/B',115"),
        ("0.0,0.1,50\n", ",0.1,50\n"),
        ("115,115,0.0,70", ",115,,70"),
        ("50,0,99,-99,1.0,0,100,0,1,0,0,1,1,100,150", ",,,,,,,,,,,,,,150"),
    ],
)
def test_defaults(tmp_path, stated, left_out):
    assert_same_grid(load_raw(tmp_path, changed(stated, left_out)), load_raw(tmp_path, RAW))


@pytest.mark.parametrize("limits", ["9999,-9999,1,1", "99999,-99999", "999.9,-999", ",", ""])
def test_placeholder_limits_absorb_no_power(tmp_path, limits):
    text = re.sub(r"0\.1,0,\d+,", "0.1,0,0,", changed("200,0,1,1", limits, TRIANGLE))
    with pytest.warns(DiffopfWarning) as caught:
        assert objective(tmp_path, text) == approx(1200)
    assert [re.search(r"lines 11, 12: (P.) is PSS/E's default", str(w.message))[1] for w in caught] == [
        "PB",
        "PT",
    ]


def test_a_stated_negative_minimum_is_kept_and_named(tmp_path):
    with pytest.warns(DiffopfWarning, match="line 12: PB is negative"):
        grid = load_raw(tmp_path, changed(GENERATOR, GENERATOR.replace("200,0", "200,-40"), TRIANGLE))
    assert grid.generators.p_min.tolist() == [0, -40]


def vsc(line="'V',1,0", first="1,1,1,100", second="3,2,1,20"):
    return with_record("VSC DC LINE", f"{line}\n{first}\n{second}", TRIANGLE)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (vsc(), 1600),
        (vsc(line="'V',,0"), 1600),
        (vsc(first="1,2,1,-20", second="3,1,1,100"), 1600),
        (vsc(first="3,2,1,20", second="1,1,1,100"), 1600),
        (vsc(second="3,2,1,-20"), 3200),
        (vsc(line="'V',0,1"), 2400),
        (vsc(second="3,0,1,20"), 2400),
    ],
    ids=["running", "default", "set at the source", "turned", "backwards", "blocked", "converter off"],
)
def test_vsc_lines(tmp_path, text, expected):
    assert objective(tmp_path, text) == approx(expected)


@pytest.mark.parametrize(
    ("holder", "setter", "sent", "arrives"),
    [
        # At 0.2 kA the line loses 0.4 MW, the holder its least loss of 0.5, and the setter 0.1 + 0.2.
        ("1,1,1,100,1,100,0,500", "3,2,1,19.3,1,100,1", 20.5, 19.3),
        ("1,1,1,100,1,100,0,500", "3,2,1,-20.7,1,100,1", -19.5, -20.7),
    ],
)
def test_vsc_losses(tmp_path, holder, setter, sent, arrives):
    lines = load_raw(tmp_path, vsc("'V',1,10", holder, setter)).dc_lines
    assert [*lines.p_min, *lines.p_max, *(lines.p_max - lines.loss_fixed)] == approx([sent, sent, arrives])


@pytest.mark.parametrize(
    ("control", "sent"),
    [
        ("2,5,200,100,0,0", 20.2),
        ("1,5,20.2,100,0,0", 20.2),
        ("1,5,-20,100,0,0", 20.2),
        ("1,5,-19.8,100,0,5", 20),
    ],
)
def test_two_terminal_lines_at_200_amperes(tmp_path, control, sent):
    lines = load_raw(tmp_path, changed("1,5.0,30.0,500.0,0,0", control)).dc_lines
    assert [*lines.p_min, *lines.p_max, *lines.loss_fixed] == approx([sent, sent, 0.2])


def test_a_two_terminal_line_is_blocked_by_default(tmp_path):
    assert not load_raw(tmp_path, changed("'DC1',1,", "'DC1',,")).dc_lines.in_service.any()


def test_emergency_ratings(tmp_path):
    text = changed("0.0,60,0,0", "0.0,60,65,66", changed("30.0,30,0,0", "30.0,30,0,33"))
    limits = load_raw(tmp_path, changed("3.0,70,0,0", "3.0,70,0,77", text)).branches.emergency_limit
    np.testing.assert_equal(limits, [66, 77, np.nan, np.nan, 33])


@pytest.mark.parametrize("token", ["psse34", "psse35"])
def test_switches_and_distributed_generation(tmp_path, token):
    switches = "10,20,'1',0.002,11,12,13\n10,30,'2',0.0001,5" + ",0" * 12
    text = with_record("SYSTEM SWITCHING DEVICE", switches, converted(token))
    grid = load_raw(tmp_path, changed("1, 1, 0, 0.0, 0.0, 0", "1, 1, 0, 7.0, 0.0, 1", text))
    assert grid.load.tolist() == [0, 23.5, 113]
    branches = grid.branches
    assert branches.susceptance[3:].tolist() == [50_000, np.inf]
    assert branches.in_service[3:].tolist() == [True, False]
    assert (branches.limit[3], branches.emergency_limit[3]) == (11, 13)


REFUSED = {
    "revision is 30": changed(" 33,", " 30,"),
    "cut short": RAW[: RAW.index("0 / END OF BRANCH")],
    "changes to another case": changed("0, 100.00", "1, 100.00"),
    "line 7: IDE must be": changed("13.8,1,", "13.8,5,"),
    "line 18: X is missing": changed("0.01,0.1,0.0,60", "0.01,,0.0,60"),
    "line 21: X1-2 is missing": changed("0.0,0.1,50\n", "0.1\n"),
    "PT is 2OO": changed("100,200,0", "100,2OO,0"),
    "TRANSFORMER record on line 24 needs 5 lines": changed("115,115,0.0", "/"),
    "cannot carry 30 MW at 0 kV": changed("30.0,500.0", "30.0,0"),
    "must hold the voltage": vsc(second="3,1,1,100"),
    "there is no bus 9": vsc(second="9,2,1,20"),
    "MULTI-TERMINAL DC": with_record("MULTI-TERMINAL DC", "'M',1,1,0,1,1\n1,2\n1,1"),
    "GNE DEVICE": with_record("GNE", "'G','MODEL',1,2,0,0,0\n1,1,2"),
    "INDUCTION MACHINE": with_record("INDUCTION MACHINE", "2,'1',1,1,2,1,1,1,1,1,10,0,1,5"),
}
NAMED = {
    "series FACTS": with_record("FACTS DEVICE", "'F',1,2,1,10"),
    "line 22: the impedance correction": changed("33,0,0,0,0\n126.5", "33,1,0,0,0\n126.5"),
    "line 22: the phase shift stays": changed("3.0,70,0,0,0", "3.0,70,0,0,3"),
    "PDES": with_record("AREA", "1,1,50,10,'A'"),
    "PTRAN": with_record("INTER-AREA TRANSFER", "1,2,'1',50"),
    "3 MW that branches draw": changed("60,0,0,0,0,0,0", "60,0,0,0.01,0,0.02,0"),
    "1 MW that branches draw": changed("2,2,1,0,0,2,'T3'", "2,2,1,0.01,0,2,'T3'"),
    "line 16: the generator is on a load bus": changed("115.0,2,", "115.0,1,"),
    "line 11: the LOAD record has more fields": changed("0.0,0.0,1,1,0\n0 /", "0.0,0.0,1,1,0,7,0,1\n0 /"),
    "above SMAX": vsc(second="3,2,1,20,1,0,0,0,15"),
    "cut short": RAW[: RAW.index("0 / END OF AREA")],
    "BASLOD": changed("200.0, 0.0, 0,", "200.0, 0.0, 2,", converted("psse35")),
    "SUBSTATION": with_record("SUBSTATION", "1,'S',0,0,0.1\n1,'N',10,1\n0\n0\n0", converted("psse35")),
    "COD lets it": changed("0.0, 0, 0, 0, 1.1", "0.0, 3, 0, 0, 1.1", converted("psse35")),
    "TAB.*not applied": changed("33, 0,", "33, 1,", converted("psse34")),
    "table .TAB": changed("33, 0,", "33, 1,", converted("psse35")),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(tmp_path, message):
    with pytest.raises(InputError, match=message):
        load_raw(tmp_path, REFUSED[message])


@pytest.mark.parametrize("message", NAMED)
def test_warnings(tmp_path, message):
    with pytest.warns(DiffopfWarning, match=message):
        load_raw(tmp_path, NAMED[message])


@pytest.mark.parametrize(
    ("section", "record"),
    [
        ("FACTS DEVICE", "'STATCOM',1,0,1\n'OFF',1,2,0,10"),
        ("IMPEDANCE CORRECTION", "1,0.9,1.1,1.1,1.3"),
        ("MULTI-TERMINAL DC", "'M',1,1,0,0,1\n1,2,0,0,7\n1,1"),
        ("INDUCTION MACHINE", "2,'1',0,1,2,1,1,1,1,1,10,0,1,5"),
        ("AREA", "1,1,0,10,'A'"),
        ("SWITCHED SHUNT", "2,1,0,1,1.05,0.95,0,100,' ',20,1,20"),
    ],
)
def test_records_without_effect(tmp_path, section, record):
    assert_same_grid(load_raw(tmp_path, with_record(section, record)), load_raw(tmp_path, RAW))
