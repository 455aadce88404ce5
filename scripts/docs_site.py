"""MkDocs hooks that make a site of pages written to be read in the repository."""

import ast
import posixpath
import re
from pathlib import Path
from typing import Any

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).resolve().parents[1]
# Code comes first, so that what looks like a link inside it is left alone.
CODE_OR_LINK = re.compile(r"```.*?```|`[^`\n]*`|\]\((?![a-z]+:)(?P<path>[^)#]+)", re.DOTALL)
PUBLIC_NAMES = re.compile(r"<!-- the public names of ([\w.]+) -->")


def on_config(config: MkDocsConfig) -> None:
    docs, listed = ROOT / "docs", re.findall(r"[\w./-]+\.md", str(config.nav))
    pages = sorted(path.relative_to(docs).as_posix() for path in docs.rglob("*.md"))
    if more := [page for page in pages if page not in listed]:
        config.nav = [*(config.nav or []), {"More": more}]


def on_files(files: Files, config: MkDocsConfig) -> None:
    """Add the README as the home page, and each file outside docs/ that a page links to."""
    waiting = ["README.md", *(f"docs/{file.src_uri}" for file in files.documentation_pages())]
    seen = set(waiting)
    while waiting:
        source = waiting.pop()
        text, targets = _relinked(_as_markdown(source), source)
        if replaced := files.get_file_from_path(_place(source)):
            replaced.content_string = text
        else:
            files.append(File.generated(config, _place(source), content=text))
        new = {path for path in targets - seen if not path.startswith("docs/") and (ROOT / path).is_file()}
        seen |= new
        waiting += sorted(new)


def _place(source: str) -> str:
    """Where a file of the repository lies in the site."""
    if source == "README.md":
        return "index.md"
    if source.startswith("docs/"):
        return source.removeprefix("docs/")
    return f"repository/{source.removesuffix('.md')}.md"


def _as_markdown(source: str) -> str:
    text = (ROOT / source).read_text(encoding="utf-8")
    if source.endswith(".md"):
        return PUBLIC_NAMES.sub(lambda match: _reference(match[1]), text)
    return f"# {source}\n\n````{Path(source).suffix[1:] or 'text'}\n{text}\n````\n"


def _relinked(text: str, source: str) -> tuple[str, set[str]]:
    """The text with its links leading into the site, and the repository's files that they named."""
    targets = set()

    def relink(match: re.Match[str]) -> str:
        if match["path"] is None:
            return match[0]
        target = posixpath.normpath(posixpath.join(posixpath.dirname(source), match["path"]))
        targets.add(target)
        return "](" + posixpath.relpath(_place(target), posixpath.dirname(_place(source)) or ".")

    return CODE_OR_LINK.sub(relink, text), targets


def _reference(package: str) -> str:
    """An entry for each name in the package's ``__all__``. One that cannot be found fails the build."""
    tree = ast.parse(ROOT.joinpath(*package.split("."), "__init__.py").read_text(encoding="utf-8"))
    (names,) = (
        ast.literal_eval(node.value)
        for node in tree.body
        if isinstance(node, ast.Assign) and ast.unparse(node.targets[0]) == "__all__"
    )
    return "\n\n".join(f"::: {package}.{name}" for name in names)


class FieldComments(griffe.Extension):
    """The comment after a field, which gives its axes and unit, is its documentation."""

    def on_attribute_instance(self, *, attr: griffe.Attribute, **_: Any) -> None:
        comment = attr.lines[-1].partition("  # ")[2] if attr.lines else ""
        if comment and attr.docstring is None and not comment.startswith(("type:", "noqa")):
            attr.docstring = griffe.Docstring(comment, parent=attr)
