"""MATPOWER files as people write them, and files that are no case at all."""

import pytest
from support.grid_cases import FILES, assert_same_grid

from diffopf import DiffopfWarning, InputError, load_grid

CLEAN = FILES / "three_bus.m"
TEXT = CLEAN.read_text(encoding="utf-8")


@pytest.fixture
def load(tmp_path):
    def load_text(text, encoding="utf-8", name="case.m"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return load_grid(tmp_path / name)

    return load_text


def test_values():
    grid = load_grid(str(CLEAN))
    assert grid.name == "three_bus"
    assert grid.buses.number.tolist() == [10, 20, 30]
    assert grid.load.tolist() == [0, 30.5, 120]
    assert grid.branches.susceptance.tolist() == pytest.approx([1000, 1000 / 0.98, 1000])
    assert grid.generators.p_min.tolist() == [0, 5]
    assert grid.generators.cost.quadratic.tolist() == [0.01, 0.02]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(load, encoding):
    assert_same_grid(load(TEXT, encoding), load_grid(CLEAN))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("\n", "\r\n"),
        ("\n", "\r"),
        ("\t", "\xa0"),
        ("0\t", "0,"),
        (";\n\t", "\n\t"),
        ("mpc", "grid"),
        ("function mpc = three_bus", ""),
        ("function mpc = three_bus", "function [mpc] = three_bus()\nmpc = struct();"),
        ("'2';\n", "'2'; "),
        ("\t30.5", " ... more on the next line\n30.5"),
        ("0.9;\n", "0.9; % it's ] a comment\n"),
        ("\t-360\t360", ""),
        ("100\t1\t200", "100\t2\t200"),
        ("mpc.gen =", "%{\nmpc.gen = [1];\n%}\nmpc.gen ="),
        ("'};", "'};\nmpc.gentype = {'ST'; 'CT'}; mpc.source = 'a b'; mpc.areas = [1 10]; mpc.f = 12.5;"),
        ("'};", "'};\nmpc.dcline = [];\nmpc.A = [];\nend"),
    ],
)
def test_spellings(load, old, new):
    assert old in TEXT
    assert_same_grid(load(TEXT.replace(old, new)), load_grid(CLEAN))


@pytest.mark.parametrize("name", ["CASE.M", "my case.txt"])
def test_file_names(load, name):
    assert_same_grid(load(TEXT, name=name), load_grid(CLEAN))


def test_rescaling_is_applied(load):
    assert load(TEXT + "mpc.bus(:, 3) = mpc.bus(:, 3) * 2;").load.tolist() == [0, 61, 240]


def test_dc_line_is_kept(load):
    lines = load(
        TEXT + "mpc.dcline = [10 30 1 0 0 0 0 1 1 -Inf 9 0 0 0 0 1 0]; mpc.dclinecost = [2 0 0 2 3 0];"
    ).dc_lines
    assert (lines.p_min[0], lines.p_max[0], lines.loss_fixed[0], lines.cost.linear[0]) == (
        -float("inf"),
        9,
        1,
        3,
    )


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("mpc.gen(1, 9) = 5;", r"line 24 \(mpc.gen\(1, 9\) = 5\)"),
        ("mpc.gencost(:, 6) = mpc.gencost(:, 6) * 2;", "line 24"),
        ("mpc.baseMVA(1) = 10;", "line 24"),
        ("mpc = scale_load(2, mpc);", "line 24"),
        ("[mpc, x] = deal(1, 2);", "line 24"),
        ("mpc.('baseMVA') = 10;", "line 24"),
        ("mpc.baseMVA = 10;", "second time"),
        ("mpc.gen = [mpc.gen; mpc.gen(1, :)];", "second time"),
        ("if 0\nmpc.bus(:, 3) = mpc.bus(:, 3) * 2;\nend", r"depends on the code at line 24 \(if 0\)"),
        ("if 0, else mpc.baseMVA = 10; end", "line 24"),
        ("for k = 1:2 mpc = scale_load(2, mpc); end", "line 24"),
        ("add_my_loads", "add_my_loads"),
        ("if 1\nadd_my_loads\nend", "add_my_loads"),
        ("eval('mpc.baseMVA = 10');", "line 24"),
        ("mpc.A = sparse(1, 2, 1, 1, 8);", "extra linear constraints"),
        ("mpc.switch = [10 20 0 0 1 100 1];", "switches"),
    ],
)
def test_code_that_is_not_run_is_refused(load, code, message):
    with pytest.raises(InputError, match=message):
        load(TEXT + code)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("30.5", "30,5", "bus row 2 has 14 values"),
        ("30.5", "lots", "lots"),
        ("30.5", "NaN", "PD is nan"),
        ("\t20\t1\t", "\t20.5\t1\t", "20.5 is not a valid BUS_I"),
        ("\t20\t1\t", "\t20\t7\t", "7 is not a valid BUS_TYPE"),
        ("= 100;", "= 50/3;", "an expression"),
        ("0.9;\n];", "0.9;\n] / 1000;", "an expression"),
        ("0.9;\n];", "0.9;\n", "opened on line 5 is never closed"),
        ("function mpc", "function [baseMVA, bus, gen, branch]", "version 1"),
        ("mpc.gencost", "mpc.gencosts", "no generator costs"),
        ("mpc.branch", "branch", "sets no mpc.branch"),
    ],
)
def test_damage_is_named(load, old, new, message):
    with pytest.raises(InputError, match=f"case.m: .*{message}"):
        load(TEXT.replace(old, new))


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("mpc.if.map = [1 2];", "interface limits"),
        ("mpc.dclines = [10 30 1];", "field 'dclines' is unknown"),
        ("mpc.gen_data = {'a' 3; 'b' 4};", "field 'gen_data' is unknown"),
        ("mpc.genfuel = {'coal'};", "genfuel is not read"),
        ("mpc.genfuel = {'coal'; 'ng'}; mpc.genfuel{2} = 'oil';", "genfuel is not read"),
    ],
)
def test_what_is_left_out_is_warned_of(load, code, message):
    with pytest.warns(DiffopfWarning, match=message):
        assert_same_grid(load(TEXT + code), load_grid(CLEAN))


def test_unknown_columns_are_named_unless_zero(load):
    wide = TEXT.replace("0.9;\n", "0.9 1 2 3 4 0.0 0;\n")
    assert_same_grid(load(wide), load_grid(CLEAN))
    with pytest.warns(DiffopfWarning, match="bus column 19 is not part"):
        load(wide.replace("0.0 0;", "0.0 0.5;", 1))


@pytest.mark.parametrize("version", ["mpc.version = '1';", ""])
def test_flows_of_version_1_are_no_angle_limits(load, version):
    solved = TEXT.replace("mpc.version = '2';", version).replace("-360\t360", "1 2 -1 -2")
    assert_same_grid(load(solved), load_grid(CLEAN))


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("case.m", " \n", "empty"),
        ("case.m", "PK\x03\x04\0\0", "not a text file"),
        ("case.py", "raise SystemExit", "never run"),
        ("net.p", "x", "pickle"),
        ("case.mat", "x", "savecase"),
        ("case.xml", "<network/>", "format is unknown"),
        ("case.json", "{", "not valid JSON"),
        ("case.json", "[" * 100_000, "not valid JSON"),
        ("case.json", "[1]", "neither PowerModels"),
    ],
    ids=lambda value: value[:12].encode("unicode_escape").decode(),
)
def test_other_files(load, name, text, message):
    with pytest.raises(InputError, match=message):
        load(text, name=name)


def test_size_limit(tmp_path):
    with (tmp_path / "huge.m").open("wb") as file:
        file.truncate(250_000_001)
    with pytest.raises(InputError, match="limit of 250 MB"):
        load_grid(tmp_path / "huge.m")
