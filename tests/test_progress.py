"""What is said during a wait. Each wait here lasts until its line has been written."""

import logging
import sys
import threading
import time

import numba
import pandapower as pp
import pytest

import gridstep.compiled
from grids import feeder, wind
from gridstep import progress
from gridstep.cli import main
from gridstep.jobs.instant import verdict


class Stream:
    def __init__(self):
        self.text, self.is_terminal = "", False

    def write(self, text):
        self.text += text

    def flush(self):
        pass

    def isatty(self):
        return self.is_terminal

    def wait_for(self, words):
        give_up = time.monotonic() + 60
        while words not in self.text and time.monotonic() < give_up:
            time.sleep(0.005)
        assert words in self.text


@pytest.fixture
def listen(monkeypatch):
    def listen(patience_s=0.02):
        monkeypatch.setattr(progress, "PATIENCE_S", patience_s)
        monkeypatch.setattr(sys, "stderr", Stream())
        return sys.stderr

    return listen


def test_the_innermost_activity_shows_with_its_detail(listen):
    stderr, threads = listen(), threading.active_count()
    with progress.showing(True), progress.doing("Outer"):
        with progress.doing("Inner"):
            progress.watched("Inner").detail = "3 of 4"
            stderr.wait_for("gridstep: Inner: 3 of 4 (")
        stderr.wait_for("gridstep: Outer (")
    assert threading.active_count() <= threads


def test_a_short_wait_is_silent(listen):
    stderr = listen(600.0)
    with progress.showing(True), progress.doing("Quick"):
        pass
    assert stderr.text == ""


def test_a_script_is_left_alone_but_a_terminal_and_a_logger_are_told(listen, caplog):
    stderr = listen()
    with progress.doing("Script"):
        assert progress.watched("Script") is None
    stderr.is_terminal = True
    with progress.doing("Terminal"):
        stderr.wait_for("Terminal")
    log = Stream()
    caplog.set_level(logging.INFO, "gridstep")
    caplog.handler.setStream(log)
    with progress.doing("Logged"):
        log.wait_for("Logged")
    assert "Logged" not in stderr.text


def test_compiling_is_named(listen):
    stderr = listen()

    def slow():
        pass

    @numba.extending.overload(slow)
    def _():
        stderr.wait_for("gridstep: Compiling ")
        return lambda: 1

    with progress.showing(True):
        assert numba.njit(lambda: slow())() == 1


def test_a_command_tells_of_reading_its_grid(listen, monkeypatch, tmp_path):
    stderr = listen()
    pp.to_json(feeder(), tmp_path / "grid.json")
    monkeypatch.setattr(
        "gridstep.io.load.read_grid", lambda _: stderr.wait_for("Reading the grid") or feeder()
    )
    with pytest.raises(SystemExit) as end:
        main(["controls", str(tmp_path / "grid.json")])
    assert end.value.code == 0


def test_a_search_tells_its_best_cost_and_not_the_relaxed_one(listen, monkeypatch):
    stderr, net, confirm = listen(), feeder(), verdict.Confirmation.__init__

    def wait():
        stderr.text = ""
        stderr.wait_for("best cost")

    monkeypatch.setattr(verdict.Confirmation, "__init__", lambda *given: wait() or confirm(*given))
    with progress.showing(True):
        result = gridstep.solve(net, wind(net), "exact")
    assert result.relaxed_cost < 0.99 * result.cost
    told = [line for line in stderr.text.splitlines() if "best cost" in line]
    assert f"Searching for set points: best cost so far {result.cost:.6g} (" in told[-1]
