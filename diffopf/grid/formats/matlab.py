"""Splits MATLAB source into statements. Nothing is evaluated."""

import re
from typing import NamedTuple

from diffopf.errors import InputError

_BLOCK_MARK = re.compile(r"^[ \t]*[%#]([{}])[ \t]*$", re.MULTILINE)
# A quote after a name or a bracket is a transpose, not a string.
_NOT_CODE = re.compile(r"""[%#].*|\.\.\..*\n?|'(?<![\w\])}.']')(?:[^'\n]|'')*'|"[^"\n]*\"""")
_OUTSIDE_BRACKETS = re.compile(r"[\[\](){};,\n]")
_BRACKET = re.compile(r"[\[\](){}]")
_CONTINUED = "\0"  # stands for the line break after "...", so that lines can still be counted


class Statement(NamedTuple):
    line: int
    code: str  # without comments or continuations; strings keep only their words

    def __str__(self) -> str:
        code = " ".join(self.code[:200].split())
        return f"line {self.line} ({code if len(code) <= 70 else code[:67] + '...'})"


def statements(text: str) -> list[Statement]:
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
                found.append(Statement(line, code))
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
    kept = []
    start = depth = 0
    for mark in _BLOCK_MARK.finditer(text):
        if mark[1] == "{":
            depth += 1
            if depth == 1:
                kept.append(text[start : mark.start()])
                start = mark.start()
        elif depth:
            depth -= 1
            if depth == 0:
                kept.append("\n" * text.count("\n", start, mark.end()))
                start = mark.end()
    return "".join(kept) + ("" if depth else text[start:])
