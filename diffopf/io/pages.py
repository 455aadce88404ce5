"""Lets a result save itself as a page without depending on the code that draws it.

The package's root, which is above both, says which function draws which kind of result.
"""

from pkgutil import resolve_name

_RENDERERS: dict[str, str] = {}


def register(kind: str, renderer: str) -> None:
    """``renderer`` is "module:function". It is imported on first use, since drawing loads matplotlib."""
    _RENDERERS[kind] = renderer


def render(kind: str, *arguments: object) -> str:
    return resolve_name(_RENDERERS[kind])(*arguments)
