import json
import shlex

import pytest
from support.study_files import FARM, HEAD, TABLE, WIND, write

from diffopf.cli.main import main


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The working folder, with the two-bus study in it."""
    monkeypatch.chdir(tmp_path)
    write(tmp_path, HEAD + FARM + TABLE, wind=WIND)
    return tmp_path


@pytest.fixture
def run(folder, capsys):
    def run(line, status=0):
        found = main(shlex.split(line))
        captured = capsys.readouterr()
        assert found == status, captured.err
        return captured

    return run


@pytest.fixture
def result(run):
    return lambda line: json.loads(run(f"{line} --json").out)
