"""Self-contained HTML pages. Every function takes plain text, escapes it, and returns HTML."""

import base64
import io
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from html import escape

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from diffopf import __version__
from diffopf.report.style import titled
from diffopf.report.tables import Table

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff; max-width: 920px;
  margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word; }
h1 { font-size: 1.7rem; margin-bottom: .3rem; }
h2 { font-size: 1.2rem; margin: 2.2rem 0 .6rem; padding-bottom: .2rem; border-bottom: 1px solid #d9dee5; }
img { width: 100%; height: auto; }
figure { margin: 1rem 0; }
figcaption, footer, dt { color: #566171; font-size: .87rem; }
footer { margin-top: 2.5rem; }
dl { display: flex; flex-wrap: wrap; gap: .6rem; margin: 1rem 0; }
dl div { flex: 1 1 auto; white-space: nowrap; background: #f2f5f8; border-radius: 6px; padding: .6rem .8rem; }
dd { margin: 0; font-size: 1.15rem; font-weight: 600; }
.table { overflow-x: auto; margin: 1rem 0; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: .92rem; }
th, td { padding: .25rem .7rem; text-align: right; border-bottom: 1px solid #e6eaef; }
th { vertical-align: bottom; border-bottom-color: #98a2b0; }
td { white-space: nowrap; }
th:first-child, td:first-child { text-align: left; }
.warning { background: #fff6e0; border-left: 4px solid #e69f00; padding: .5rem .8rem; }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def page(title: str, parts: Iterable[str]) -> str:
    """A whole page from the results of this module's other functions."""
    head = (
        '<meta charset="utf-8">\n<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        f"<title>{escape(title)}</title>\n<style>{_STYLE}</style>"
    )
    body = "\n".join([f"<h1>{escape(title)}</h1>", *parts, f"<footer>Made by diffopf {__version__}</footer>"])
    return f'<!DOCTYPE html>\n<html lang="en">\n<head>\n{head}\n</head>\n<body>\n{body}\n</body>\n</html>\n'


def heading(text: str) -> str:
    return f"<h2>{escape(text)}</h2>"


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def warning(text: str) -> str:
    return f'<p class="warning">{escape(text)}</p>'


def key_figures(figures: Mapping[str, str]) -> str:
    cards = (f"<div><dt>{escape(name)}</dt><dd>{escape(value)}</dd></div>" for name, value in figures.items())
    return f"<dl>{''.join(cards)}</dl>"


def section(content: Table | None, picture: str = "") -> list[str]:
    """A table under its title, with the HTML of a picture above it."""
    if content is None:
        return []
    head, body = _row("th", content.header), "".join(_row("td", row) for row in content.rows)
    cells = f'<div class="table"><table>\n<thead>{head}</thead>\n<tbody>{body}</tbody></table></div>'
    return [heading(content.title), picture, cells if body else "", content.note and paragraph(content.note)]


def _row(tag: str, cells: Sequence[str]) -> str:
    return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>\n"


def picture(draw: Callable[[Axes], object], caption: str, height: float = 3.4, title: str = "") -> str:
    """What ``draw`` puts on a pair of axes, ``height`` inches high, as an embedded image."""
    return drawing(lambda figure: draw(titled(figure, title)), caption, height + 0.3 * bool(title))


def drawing(draw: Callable[[Figure], object], caption: str, height: float) -> str:
    """As ``picture``, for a ``draw`` that lays out a whole figure."""
    figure, image = Figure(figsize=(9, height), layout="constrained"), io.BytesIO()
    with warnings.catch_warnings():
        # A name in a script that the plot's font lacks is still whole in the page's tables.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        draw(figure)
        figure.savefig(image, format="png", dpi=150)
    source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
    text = escape(caption)
    return f'<figure><img src="{source}" alt="{text}"><figcaption>{text}</figcaption></figure>'
