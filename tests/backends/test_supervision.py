"""Kernels on a terminal and under Ctrl-C."""

import io
import signal
import sys
import threading

import numpy as np
import pytest
import torch
from support.cases import BACKENDS
from support.secure_cases import random_hour

import diffopf
from diffopf.backends import progress
from diffopf.backends.native.compiled import jit


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize("backend", BACKENDS)
def test_progress_shows_on_a_terminal_only_and_is_wiped(backend, monkeypatch):
    case, shown = random_hour(0), {}
    layer = case.layer(backend)
    layer(**case.call)  # any compiling is announced here
    for name, stream, wait in (
        ("long", Terminal(), 0),
        ("quick", Terminal(), np.inf),
        ("piped", io.StringIO(), 0),
    ):
        monkeypatch.setattr(progress, "QUIET_SECONDS", wait)
        monkeypatch.setattr(sys, "stderr", stream)
        layer(**case.call)
        shown[name] = stream.getvalue()
    assert "Ctrl-C stops it" in shown["long"] and "\n" not in shown["long"]
    *_, last, wiped = filter(None, shown["long"].split("\r"))
    assert wiped == " " * len(wiped) and len(wiped) >= len(last.rstrip())
    assert shown["quick"] == shown["piped"] == ""


def test_ctrl_c_stops_a_supervised_kernel(monkeypatch):
    """The stand-in for a kernel runs until it is told to stop. Ctrl-C comes once it has shown progress."""
    calls, never = [], threading.Event()

    def endless(members, control):
        control[jit.STEPS] += 7
        for _ in range(60_000):  # so that a fault fails the test instead of hanging it
            if control[jit.STOP]:
                break
            never.wait(0.001)
        calls.append(bool(control[jit.STOP]))

    class Interrupting(Terminal):
        def write(self, text):
            if "steps" in text:
                signal.raise_signal(signal.SIGINT)
            return len(text)

    monkeypatch.setattr(jit.Cached, "compiled_for", lambda *_: endless)
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    monkeypatch.setattr(sys, "stderr", Interrupting())
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    try:
        with pytest.raises(KeyboardInterrupt), progress.Progress(1000):
            jit.Kernel(endless)(1000, jit.SUPERVISED_WORK)
    finally:
        signal.signal(signal.SIGINT, before)
    assert all(calls) and 1 <= len(calls) <= torch.get_num_threads()


def test_the_solvers_kernel_obeys_a_stop_and_supervision_changes_no_result(monkeypatch):
    case = random_hour(0)
    layer, supervise, counted = case.layer(on_failure="status"), jit._supervise, []
    expected = layer(**case.call)
    monkeypatch.setattr(jit, "SUPERVISED_WORK", 0)

    def counting(work, team, control):
        supervise(work, team, control)
        counted.append(control[jit.STEPS])

    monkeypatch.setattr(jit, "_supervise", counting)
    torch.testing.assert_close(layer(**case.call).generation, expected.generation)
    assert sum(counted) >= expected.iterations - 2 * len(counted) > 0

    def stopped(work, team, control):
        control[jit.STOP] = 1
        supervise(work, team, control)

    monkeypatch.setattr(jit, "_supervise", stopped)
    assert layer(**case.call).status == diffopf.Status.FAILED
