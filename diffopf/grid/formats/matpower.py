"""MATPOWER cases, as .m files and in MATLAB's binary format.

A .m file is a program. powerio reads its tables and applies plain rescalings of their columns, but passes
over most other code without a word. So each statement is vetted here first, and code that could change the
model is refused.
"""

import io
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import powerio
from scipy.io import loadmat

from diffopf.errors import InputError
from diffopf.grid.columns import (
    COLUMNS,
    FULL_WIDTH,
    LEAST_WIDTH,
    TABLES,
    check_row_count,
    is_version_1,
    note_unknown_columns,
)
from diffopf.grid.formats.records import parse, records_of, stores_of
from diffopf.grid.notices import listed
from diffopf.io.text import read_bytes

_HEADER = re.compile(r"function\s*(?:\[\s*(\w+)\s*\]|(\w+))\s*=")
_FIELD = re.compile(r"mpc\s*\.\s*(\w+)\s*(.*)", re.DOTALL)
_LITERAL_TABLE = re.compile(r"=\s*\[([^\[\]]*)\]")
_MEMBER = re.compile(r"\.\s*(\w+)\s*=\s*(\[[^\[\]]*\]|[-+.\w]+)")
_NOTHING = re.compile(r"=\s*(\[\s*\]|\{\s*\})")
_STRING = re.compile(r"'([^']*)'")
_NO_EFFECT = re.compile(r"mpc\s*=\s*(struct(\(\s*\))?|\[\s*\]|toggle_dcline\(\s*mpc\s*,\s*'on'\s*\))")
_SETS_CASE = re.compile(r"\bmpc\b[^=]*(?<![<>~!])=(?!=)")
_CONTROL = re.compile(r"(if|else|elseif|for|parfor|while|switch|case|otherwise|try|catch|return|function)\b")
_HARMLESS_CALL = re.compile(r"(end\w*|define_constants|clc|clear|close|format|disp|fprintf|warning)\b")
_RUN_IT = "write the resulting numbers into the tables, or run the file in MATLAB or Octave and use savecase"

# A quote after a name or a bracket is a transpose, not a string.
_NOT_CODE = re.compile(r"""[%#].*|\.\.\..*\n?|'(?<![\w\])}.']')(?:[^'\n]|'')*'|"[^"\n]*\"""")
_OUTSIDE_BRACKETS = re.compile(r"[\[\](){};,\n]")
_BRACKET = re.compile(r"[\[\](){}]")
_CONTINUED = "\0"  # stands for the line break after "...", so that lines can still be counted


class _Command(NamedTuple):
    line: int
    code: str  # without comments or continuations; strings keep only their words

    def __str__(self) -> str:
        code = " ".join(self.code[:200].split())
        return f"line {self.line} ({code if len(code) <= 70 else code[:67] + '...'})"


def read(text: str, notes: list[str]) -> dict[str, Any]:
    code = _with_standard_name(_statements(text))
    vetted, edits, others, widths = _vet(code, notes)

    def refuse_skipped_code(finding: powerio.Diagnostic) -> bool:
        if finding.code == "READ.MATPOWER.INDEXED_ASSIGNMENT":
            raise InputError(
                f"not all of the code that changes its tables can be run: {listed(edits)}; {_RUN_IT}"
            )
        return False

    network = parse(";\n".join(vetted) + ";\n", "matpower", notes, refuse_skipped_code)
    records = records_of(network)
    records.storage = stores_of(network)
    is_old = is_version_1(others.get("version"), widths["gen"], widths["branch"])
    return others | records.as_case() | {"version": "1" if is_old else "2"}


def _with_standard_name(code: list[_Command]) -> list[_Command]:
    """The function's body, with the case in the variable mpc."""
    if not code or not re.match(r"function\b", code[0].code):
        return code
    header = _HEADER.match(code[0].code)
    if header is None:
        raise InputError(
            f"{code[0]} does not return one struct, as a version 2 case does; "
            "convert a version 1 case with MATPOWER's loadcase and savecase"
        )
    name = header[1] or header[2]
    if name == "mpc":
        return code[1:]
    return [_Command(line, re.sub(rf"(?<![\w.]){name}\b", "mpc", text)) for line, text in code[1:]]


class _Vetted(NamedTuple):
    code: list[str]  # for powerio
    edits: list[_Command]  # those statements that edit a table
    others: dict[str, object]  # the fields that powerio is not given
    widths: dict[str, int]  # the columns of each field that it is given


def _vet(code: list[_Command], notes: list[str]) -> _Vetted:
    vetted, edits = [], []
    others: dict[str, object] = {}
    defined: dict[str, int] = {}
    control = call = None
    for statement in code:
        text = statement.code
        if _CONTROL.match(text):
            control = control or statement
        if not (field := _FIELD.match(text)):
            # Emptying the struct is harmless only before its tables are set.
            if _NO_EFFECT.fullmatch(text) and ("toggle_dcline" in text or not defined):
                continue
            if _SETS_CASE.search(text):
                raise InputError(f"{statement} is code that cannot be run here; {_RUN_IT}")
            if _CONTROL.match(text) or _HARMLESS_CALL.match(text):
                continue
            if "=" in text:
                vetted.append(text)  # a variable that a rescaling may use
            else:
                call = call or statement
            continue

        name, rest = field.groups()
        if name not in (*TABLES, "baseMVA"):
            if name == "reserves" and not _NOTHING.fullmatch(rest):
                others[name] = True if control else _with_member(others.get(name, {}), rest)
            elif not _NOTHING.fullmatch(rest):
                others[name] = True if name in others else _other_value(name, rest)
            continue
        if control:
            raise InputError(f"{statement} depends on the code at {control}, which is not run; {_RUN_IT}")
        if rest.startswith("(") and name in defined:
            edits.append(statement)
            vetted.append(f"mpc.{name}{rest}")
            continue
        if name in defined:
            raise InputError(f"{statement} sets mpc.{name} a second time; {_RUN_IT}")
        literal, defined[name] = _literal(name, rest, statement, notes)
        vetted.append(f"mpc.{name} = {literal}")

    if missing := [f"mpc.{name}" for name in ("baseMVA", "bus", "gen", "branch") if name not in defined]:
        raise InputError(f"this is not a MATPOWER case: it sets no {listed(missing)}")
    if call:
        raise InputError(
            f"{call} is code that is not run here, and may change the case; remove it, or {_RUN_IT}"
        )
    return _Vetted(vetted, edits, others, defined)


def _other_value(name: str, rest: str) -> object:
    """The version, or the labels of a field that holds nothing else, or True."""
    if name == "version":
        return rest.strip("=' ")
    return _STRING.findall(rest) if re.fullmatch(r"=[\s{}\[\],;']*", _STRING.sub("", rest)) else True


def _with_member(struct: object, rest: str) -> object:
    """The struct with the member that ``rest`` sets to plain numbers. After any other code it is True."""
    member = _MEMBER.fullmatch(rest)
    if not (isinstance(struct, dict) and member) or member[1] in struct:
        return True
    return struct | {member[1]: [row.split() for row in _rows(member[2].strip("[]"))]}


def _rows(table: str) -> list[str]:
    return re.findall(r"[^;\s][^;\n]*", table.replace(",", " "))


def _literal(name: str, rest: str, statement: _Command, notes: list[str]) -> tuple[str, int]:
    """The assigned value, spelled as powerio expects it, and its number of columns."""
    if name == "baseMVA":
        if number := re.fullmatch(r"=\s*\[?\s*([-+]?[\d.]+(?:[eE][-+]?\d+)?)\s*\]?", rest):
            return number[1], 1
    elif table := _LITERAL_TABLE.fullmatch(rest):
        rows = _rows(table[1])
        check_row_count(name, len(rows))
        width = len(rows[0].split()) if rows else 0
        if name in COLUMNS and width > FULL_WIDTH[name]:
            extra = zip(*(row.split()[FULL_WIDTH[name] :] for row in rows), strict=False)
            note_unknown_columns(name, [bool("".join(cells).strip("0.")) for cells in extra], notes)
        checked = _checked_rows(name, rows, width) if name in COLUMNS else rows
        return "[\n" + ";\n".join(checked) + "\n]", width
    raise InputError(f"{statement} is an expression, not plain numbers; {_RUN_IT}")


def _checked_rows(name: str, rows: list[str], width: int) -> Iterator[str]:
    """powerio would take a short row as it is, round a bus number, and read any status but 1 as off."""
    layout = COLUMNS[name]
    whole = {column: index for column, index in layout.items() if "BUS" in column or "STATUS" in column}
    padding = ["0", "0"] if name == "branch" and width == LEAST_WIDTH[name] else []
    for number, cells in enumerate(map(str.split, rows), start=1):
        if len(cells) != width:
            raise InputError(
                f"{name} row {number} has {len(cells)} values, but row 1 has {width}; "
                "look for a missing or extra value, or a decimal comma"
            )
        for column, index in whole.items():
            if index >= len(cells):
                break
            try:
                value = float(cells[index])
            except ValueError:
                value = float("nan")
            if not value.is_integer() or (column == "BUS_TYPE" and not 1 <= value <= 4):
                raise InputError(f"{name} row {number}: {cells[index]} is not a valid {column}")
            if "STATUS" in column:
                cells[index] = "1" if value > 0 else "0"
        yield " ".join(cells + padding)


def read_mat(path: Path) -> dict[str, Any]:
    """The case, which is a struct of any name, or else the file's own variables."""
    data = read_bytes(path)
    try:
        with warnings.catch_warnings(action="error"):  # SciPy only warns of a variable that it cannot read
            content = loadmat(io.BytesIO(data), simplify_cells=True)
    except Exception as error:  # damage shows as any of a dozen errors
        raise InputError(
            f"this is not a MAT-file of version 4 to 7 ({error}); save the case again with "
            "save('case.mat', 'mpc', '-v7'), or with savecase('case.m', mpc)"
        ) from None
    variables = {name: value for name, value in content.items() if not name.startswith("__")}
    cases = [name for name, value in variables.items() if isinstance(value, dict) and "bus" in value]
    if "mpc" in cases:
        return variables["mpc"]
    if "bus" in variables:
        return variables
    if len(cases) == 1:
        return variables[cases[0]]
    names = listed(cases or variables) or "none"
    found = f"the cases {names}" if cases else f"no case (its variables: {names})"
    raise InputError(f"it holds {found}; save one case under the name mpc")


def _statements(text: str) -> list[_Command]:
    """Split MATLAB source. Nothing is evaluated."""
    text = _NOT_CODE.sub(_blank, _without_block_comments(text)) + "\n"
    found = []
    start = position = depth = 0
    line = 1
    while mark := (_BRACKET if depth else _OUTSIDE_BRACKETS).search(text, position):
        position = mark.end()
        if mark[0] in "[({":
            depth += 1
        elif mark[0] in "])}":
            depth -= 1
            if depth < 0:
                line += text.count("\n", start, position)
                raise InputError(f"line {line} closes a bracket that was never opened")
        else:
            if code := text[start : mark.start()].replace(_CONTINUED, " ").strip():
                found.append(_Command(line, code))
            line += text.count("\n", start, position) + text.count(_CONTINUED, start, position)
            start = position
    if depth:
        raise InputError(f"the bracket opened on line {line} is never closed; the file may be cut short")
    return found


def _blank(match: re.Match[str]) -> str:
    if match[0][0] in "'\"":
        return "'" + re.sub(r"\W+", " ", match[0]).strip() + "'"
    return _CONTINUED if match[0][0] == "." else ""


def _without_block_comments(text: str) -> str:
    """Their lines are left empty, so that lines can still be counted."""
    lines, depth = text.split("\n"), 0
    for number, line in enumerate(lines):
        mark = line.strip(" \t")
        depth += mark in ("%{", "#{")
        if depth:
            lines[number] = ""
            depth -= mark in ("%}", "#}")
    return "\n".join(lines)
