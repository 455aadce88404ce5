"""Comparing written results with the fixtures of the stored formats."""

import json
from pathlib import Path

import pandas as pd
import pytest

FORMATS = Path(__file__).parents[1] / "fixtures" / "formats"


def _leaves(value, path=""):
    if isinstance(value, dict | list) and value:
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _leaves(item, f"{path}/{key}")
    elif "/iterations" not in path and not path.endswith("/warnings/0"):  # neither is part of the format
        yield path, str(value) if isinstance(value, dict | list) else value


def assert_same_json(path, fixture):
    written, stored = (dict(_leaves(json.loads(file.read_text()))) for file in (path, FORMATS / fixture))
    assert written == pytest.approx(stored, abs=1e-3)


def assert_same_csv(path, fixture):
    tables = [pd.read_csv(file, dtype={"bus": str, "to_bus": str}) for file in (path, FORMATS / fixture)]
    written, stored = (t[t["quantity"] != "iterations"] if "quantity" in t else t for t in tables)
    pd.testing.assert_frame_equal(written, stored, check_dtype=False, atol=1e-3)
