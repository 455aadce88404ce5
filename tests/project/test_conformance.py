"""The conformance script can fail."""

import importlib
from pathlib import Path

import pytest

import diffopf


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "scripts")
    return importlib.import_module("conformance")


@pytest.mark.parametrize("case", ["case9Q", "case4gs", "case141"])
def test_agreement_and_listed_refusals_pass(script, case):
    assert script.main(["matpower", "--match", case]) == 0


@pytest.mark.parametrize("arguments", [["matpower", "--match", "case9Q"], ["matpower", "--match", "case4gs"]])
def test_any_other_refusal_fails(script, monkeypatch, capsys, arguments):
    def refuse(*arguments):
        raise diffopf.InputError("no reason")

    monkeypatch.setattr(diffopf, "load_grid", refuse)
    assert script.main(arguments) == 1
    assert "a refusal that is not listed: no reason" in capsys.readouterr().out
    assert script.main(["pglib", "--match", "case5_pjm"]) == 1


def test_a_listed_case_that_is_read_fails(script, monkeypatch):
    monkeypatch.setitem(script.matpower_cases.REFUSED, "case9Q", "no generator costs")
    assert script.main(["matpower", "--match", "case9Q"]) == 1


def test_no_case_and_a_missing_network_fail(script, tmp_path):
    assert script.main(["matpower", "--match", "no such case"]) == 1
    assert script.main(["pypsa", "--networks", str(tmp_path)]) == 1


def test_no_pglib_case_is_left_out(script):
    names = {name for name, _ in script.pglib_cases.checks(float("inf"))}
    assert len(names) == 198
    assert "pglib_opf_case78484_epigrids__api" in names


def test_mosts_examples_agree(script):
    assert script.main(["most"]) == 0


def test_matpowers_reserves_and_interface_limits_agree(script, monkeypatch):
    assert script.main(["reserves"]) == 0
    monkeypatch.setitem(script.reserves_and_interfaces.CASES["t_most_sp"][1], "R", [70, 60, 20.01, 0])
    assert script.main(["reserves", "--match", "t_most_sp"]) == 1
