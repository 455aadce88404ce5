"""The docs' Python examples run, and their links lead somewhere."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import torch

import diffopf

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md")), ROOT / "CONTRIBUTING.md"]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def run(page):
    namespace = {"__name__": "__main__"}
    with torch.random.fork_rng():
        for example in examples(page):
            exec(compile(example, page.name, "exec"), namespace)
    return namespace


@pytest.mark.parametrize("page", [page for page in PAGES[1:] if examples(page)], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run(page)
    plt.close("all")
    for picture in re.findall(r"figures/(example-[\w-]+\.png)", page.read_text(encoding="utf-8")):
        assert (tmp_path / picture).exists(), f"No example draws {picture}."


def test_the_readme_tunes_mu_to_one_in_ten_lines():
    (example,) = examples(PAGES[0])
    assert len([line for line in example.splitlines() if line]) <= 10
    assert run(PAGES[0])["mu"].item() == pytest.approx(1.0, abs=0.01)


def test_the_citation_names_this_version():
    assert f"version: {diffopf.__version__}" in (ROOT / "CITATION.cff").read_text().splitlines()


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"
