"""Plain text for the terminal."""

import unicodedata
from collections.abc import Sequence


def printable(text: str) -> str:
    """Text with its control characters spelled out, so that a name in a file cannot steer the terminal."""
    return "".join(repr(char)[1:-1] if unicodedata.category(char) == "Cc" else char for char in text)


def print_table(title: str, header: Sequence[str], rows: Sequence[Sequence[str]], note: str = "") -> None:
    """Print formatted cells under a title. The first column is set left and the others right."""
    print(f"\n{printable(title)}")
    lines = [[printable(cell) for cell in row] for row in (header, *rows)] if rows else []
    widths = [max(map(_width, column)) for column in zip(*lines, strict=True)]
    for first, *rest in lines:
        right = [" " * (width - _width(cell)) + cell for cell, width in zip(rest, widths[1:], strict=True)]
        print("  " + "  ".join([first + " " * (widths[0] - _width(first)), *right]))
    if note:
        print(f"  {printable(note)}")


def _width(text: str) -> int:
    return sum(2 if unicodedata.east_asian_width(c) in "WF" else not unicodedata.combining(c) for c in text)
