"""The command line, workers and clusters as real processes, some of which are killed."""

import contextlib
import gc
import json
import os
import signal
import socket
import subprocess
import sys
import time

import pandapower as pp
import pandas as pd
import psutil
import pytest

import gridstep
from grids import feeder, wind
from gridstep.cli import main
from gridstep.jobs.series.store import Store
from gridstep.jobs.series.study import Timeline
from series_cases import assert_same_results, windy

pytestmark = pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")

STEPS, CHUNK = 240, 6


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder, net = tmp_path_factory.mktemp("inputs"), feeder()
    pp.to_json(net, str(folder / "grid.json"))
    tap = pd.DataFrame({"element": ["trafo"], "index": [0], "price": [0.5]})
    pd.concat([wind(net), tap]).to_csv(folder / "controls.csv", index=False)
    windy(STEPS).to_csv(folder / "profiles.csv")
    return folder


def solve(files, out, **more):
    net = gridstep.load_grid(files / "grid.json")
    arguments = {"profiles": files / "profiles.csv", "chunk_steps": CHUNK} | more
    return gridstep.solve_series(net, files / "controls.csv", out, **arguments)


@pytest.fixture(scope="module")
def whole(files, tmp_path_factory):
    return solve(files, tmp_path_factory.mktemp("whole"), workers=1)


def arguments(files, out, *more):
    tables = ["--controls", files / "controls.csv", "--profiles", files / "profiles.csv"]
    return list(
        map(str, ["series", files / "grid.json", *tables, "--out", out, "--chunk-steps", CHUNK, *more])
    )


@contextlib.contextmanager
def running(*words, **more):
    process = subprocess.Popen(
        [sys.executable, *map(str, words)],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        # A shell's background jobs inherit a deaf ear for Ctrl-C.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        **more,
    )
    with process:
        try:
            yield process
        finally:
            process.kill()


def until(condition, process=None):
    deadline = time.monotonic() + 240
    while not condition():
        assert process is None or process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.01)


def stored(out):
    return len(list(out.glob("steps/[0-9]*.parquet")))


def has_ended(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


@pytest.mark.slow
def test_ctrl_c_then_kill_9_then_dead_workers_end_with_the_same_results(files, whole, tmp_path):
    command = ["-m", "gridstep", *arguments(files, tmp_path, "--workers", 2, "--json", "--no-report")]
    for sent in (signal.SIGINT, signal.SIGKILL):
        before = stored(tmp_path)
        with running(*command) as process:
            until(lambda before=before: stored(tmp_path) > before, process)
            workers = psutil.Process(process.pid).children()
            sockets = [s for p in (psutil.Process(process.pid), *workers) for s in p.net_connections()]
            os.killpg(process.pid, sent)
            output, errors = process.communicate(timeout=240)
        assert len(workers) == 2
        assert {s.laddr.ip for s in sockets} == {"127.0.0.1"}
        assert not gridstep.open_series(tmp_path).complete
        until(lambda workers=workers: all(map(has_ended, workers)))
        if sent == signal.SIGINT:
            assert (process.returncode, output) == (130, "")
            *progress, last = errors.splitlines()
            assert last == f"gridstep: interrupted. Run the same command again to resume in {tmp_path}."
            assert all(line.startswith("gridstep: ") for line in progress)

    before = stored(tmp_path)
    with running(*command) as process:
        until(lambda: stored(tmp_path) > before, process)
        for worker in psutil.Process(process.pid).children():
            worker.kill()
        assert stored(tmp_path) < STEPS / CHUNK
        output, errors = process.communicate(timeout=240)
    assert process.returncode == 0, errors
    assert f"Resuming: {before * CHUNK} of {STEPS} steps" in errors
    assert "Traceback" not in errors
    assert json.loads(output)["curtailed_mw"] == whole.steps["curtailed_mw"].sum()
    assert_same_results(gridstep.open_series(tmp_path), whole)


@pytest.mark.slow
def test_the_profiles_of_finished_chunks_are_let_go(files, tmp_path, monkeypatch):
    write, alive = Store.write, []

    def count_and_write(store, chunk, tables):
        if chunk.stop == STEPS:
            gc.collect()
            alive.append(
                sum(type(thing) is Timeline and len(thing.steps) == CHUNK for thing in gc.get_objects())
            )
        write(store, chunk, tables)

    monkeypatch.setattr(Store, "write", count_and_write)
    solve(files, tmp_path, workers=2, check="none")
    assert alive[0] < STEPS / CHUNK / 2


@contextlib.contextmanager
def cluster(folder):
    """Dask's own scheduler and two workers of two threads each, which start where no input file is."""
    folder.mkdir()
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    local += ["--scheduler-file", file := folder / "scheduler.json"]
    worker = ["-m", "dask", "worker", *local, "--no-nanny", "--nthreads", 2, "--local-directory", folder]
    with running("-m", "dask", "scheduler", *local, "--port", 0, cwd=folder) as scheduler:
        until(lambda: file.exists() and file.read_text().rstrip().endswith("}"), scheduler)
        with running(*worker, cwd=folder), running(*worker, cwd=folder):
            yield json.loads(file.read_text())["address"], scheduler


@pytest.mark.slow
def test_a_real_cluster_gives_the_same_results_and_its_loss_is_survived(files, whole, tmp_path, monkeypatch):
    monkeypatch.chdir(files)
    with cluster(tmp_path / "cluster") as (address, scheduler):
        assert_same_results(solve(files, tmp_path / "one", profiles="profiles.csv", scheduler=address), whole)
        with running(
            "-m", "gridstep", *arguments(files, tmp_path / "two", "--scheduler", address)
        ) as process:
            until(lambda: stored(tmp_path / "two"), process)
            scheduler.kill()
            errors = process.communicate(timeout=240)[1]
    assert process.returncode == 1
    assert "scheduler was lost" in errors
    assert "Traceback" not in errors
    assert_same_results(solve(files, tmp_path / "two", workers=1), whole)


@pytest.mark.long
def test_a_scheduler_that_does_not_answer_is_named(files, tmp_path, monkeypatch):
    monkeypatch.setattr("gridstep.jobs.series.cluster._CONNECT_S", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(gridstep.InputError, match="scheduler: cannot connect"):
            solve(files, tmp_path, scheduler=f"tcp://127.0.0.1:{deaf.getsockname()[1]}")


CRASH = """
import os, signal
from gridstep.jobs.series.driver import Driver
def crashing(self, step, *more, real=Driver._record):
    return os.kill(os.getpid(), signal.SIGKILL) if step == 11 else real(self, step, *more)
Driver._record = crashing
"""


@pytest.mark.slow
def test_a_step_that_crashes_its_worker_fails_alone(files, whole, tmp_path, monkeypatch):
    (tmp_path / "crash.py").write_text(CRASH)
    monkeypatch.setenv("DASK_DISTRIBUTED__WORKER__PRELOAD", repr([str(tmp_path / "crash.py")]))
    steps = solve(files, tmp_path / "out", time_steps=range(18), workers=2).steps.drop(columns="seconds")
    assert steps["status"][11] == "failed"
    assert "crashed" in steps["message"][11]
    pd.testing.assert_frame_equal(steps.drop(11), whole.steps[:18].drop(11).drop(columns="seconds"))


@pytest.mark.slow
def test_a_script_needs_no_main_guard(files, tmp_path):
    (script := tmp_path / "script.py").write_text(
        "import gridstep\nprint('once')\nnet = gridstep.load_grid('grid.json')\n"
        f"print(gridstep.solve_series(net, 'controls.csv', {str(tmp_path / 'out')!r}, "
        "profiles='profiles.csv', workers=2).status)"
    )
    with running(script, cwd=files) as process:
        assert process.communicate(timeout=240)[0] == "once\nsolved\n"


def exit_status(words):
    with pytest.raises(SystemExit) as caught:
        main(words)
    return caught.value.code


@pytest.mark.long
def test_json_and_set_points_for_a_half_open_range(files, whole, tmp_path, capsys):
    out = tmp_path / "out"
    assert (
        exit_status(arguments(files, out, "--time-steps", "6:12", "--json", "--setpoints", out / "a.xlsx"))
        == 0
    )
    printed = json.loads(capsys.readouterr().out)
    assert printed["status"] == "solved"
    assert printed["curtailed_mw"] == pytest.approx(whole.steps["curtailed_mw"][6:12].sum())
    assert sum(row["curtailed_mw"] for row in printed["setpoints"]) == pytest.approx(printed["curtailed_mw"])
    assert pd.read_excel(out / "a.xlsx")["step"].tolist() == list(range(6, 12))
    assert (out / "report.html").exists()


@pytest.mark.long
def test_a_report_that_fails_loses_nothing(files, tmp_path, capsys):
    words = arguments(files, tmp_path, "--time-steps", ":1")
    assert exit_status([*words, "--no-report"]) == 0
    (tmp_path / "report.html").mkdir()
    assert exit_status(words) == 0
    assert "the report failed" in capsys.readouterr().err
    assert gridstep.open_series(tmp_path).complete


@pytest.mark.long
def test_exit_status_for_an_uncleared_step_and_for_bad_input(files, tmp_path, capsys):
    (heavy := tmp_path / "heavy.csv").write_text("load 0\n0.4\n45\n")
    assert exit_status(arguments(files, tmp_path / "out", "--profiles", heavy, "--no-report")) == 1
    assert "Step 1, infeasible" in capsys.readouterr().out
    assert exit_status(arguments(files, tmp_path / "other", "--time-steps", "7")) == 2
