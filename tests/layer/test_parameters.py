"""The manual's table of arguments is the code's."""

from pathlib import Path

from diffopf.layer.parameters import ARGUMENTS, SWITCH

PAGE = Path(__file__).parents[2] / "docs" / "layer.md"
HEADING = "| Argument | Axes | Unit | Range | Default | Meaning |"
LETTERS = {"scenarios": "S", "periods": "T", "farms": "K"}


def row_of(parameter):
    axes = ", ".join(LETTERS.get(axis, axis) for axis in parameter.axes)
    cells = (
        f"`{parameter.name}`",
        axes,
        parameter.unit,
        "True or False" if parameter.range is SWITCH else parameter.range,
        parameter.default,
        parameter.meaning,
    )
    return "| " + " | ".join(map(str, cells)) + " |"


def test_the_manual_lists_every_argument_as_the_code_states_it():
    expected = [row_of(parameter) for parameter in ARGUMENTS.values()]
    table = PAGE.read_text(encoding="utf-8").partition(HEADING)[2].split("\n\n")[0].splitlines()[2:]
    assert table == expected, "docs/layer.md needs these rows:\n" + "\n".join(
        r for r in expected if r not in table
    )
