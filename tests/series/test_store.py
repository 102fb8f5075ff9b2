"""The folder: resuming, refusing, and staying readable."""

import errno
import json
import os
import shutil
import signal
from pathlib import Path

import pandapower as pp
import pandas as pd
import pytest

import gridstep
from grids import brute_force, feeder, table, wind
from gridstep.jobs.series import driver, inputs
from gridstep.jobs.series.store import Store
from series_cases import assert_same_results, windy

VERSION_1 = Path(__file__).parent / "version_1"
UNFINISHED_VERSION_1 = Path(__file__).parent / "version_1_unfinished"


def solve(folder, net=None, **more):
    arguments = {"controls": wind(feeder()), "profiles": windy(12), "chunk_steps": 4, "workers": 1} | more
    return gridstep.solve_series(feeder() if net is None else net, out=folder, **arguments)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return solve(tmp_path_factory.mktemp("whole"))


@pytest.fixture
def copied(whole, tmp_path):
    return shutil.copytree(whole.folder, tmp_path / "copy: 1")


def test_a_finished_series_is_not_solved_again(copied, tmp_path):
    before, net = contents(copied), feeder()
    windy(12).iloc[:, ::-1].to_csv(tmp_path / "same.csv")
    solve(copied, net, profiles=tmp_path / "same.csv")
    assert contents(copied) == before
    pp.runpp(net, numba=False)
    assert solve(copied, net).complete


@pytest.mark.parametrize(
    ("other", "named"),
    [
        ({"net": feeder(max_vm_pu=1.06)}, "the grid"),
        ({"controls": wind(feeder(), "0/50/100")}, "the controls"),
        ({"profiles": windy(12, seed=1)}, "the profiles"),
        ({"method": "two-step"}, r"method \(auto there, two-step here\)"),
        ({"time_steps": range(8)}, r"time steps \(0:12 there, 0:8 here\)"),
    ],
)
def test_other_inputs_are_refused(copied, other, named):
    before = contents(copied)
    with pytest.raises(gridstep.InputError, match=f"What differs: {named}\\. Name another"):
        solve(copied, **other)
    assert contents(copied) == before


@pytest.mark.parametrize("name", ["thesis.tex", "series.json"])
def test_a_folder_of_something_else_is_left_alone(tmp_path, name):
    (tmp_path / name).write_text("[1]")
    with pytest.raises(gridstep.InputError, match=r"holds no series|not written by gridstep"):
        solve(tmp_path)
    assert contents(tmp_path) == {tmp_path / name: b"[1]"}


def test_a_second_run_at_once_is_refused(whole, tmp_path, monkeypatch):
    write, refusals = Store.write, []

    def meanwhile(*arguments):
        if not refusals:
            with pytest.raises(gridstep.InputError) as refusal:
                solve(tmp_path)
            refusals.append(refusal)
        write(*arguments)

    monkeypatch.setattr(Store, "write", meanwhile)
    assert_same_results(solve(tmp_path), whole)
    refusals[0].match("another run is writing")


@pytest.mark.parametrize("files_written", [0, 6, 8])
@pytest.mark.long
def test_a_full_disk_resumes(whole, tmp_path, monkeypatch, files_written):
    write, count = inputs.pq.write_table, iter(range(100))

    def filling(table, file, **more):
        if next(count) == files_written:
            file.write(b"PAR1")
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        write(table, file, **more)

    monkeypatch.setattr(inputs.pq, "write_table", filling)
    with pytest.raises(gridstep.InputError, match="No space left"):
        solve(tmp_path)
    part = gridstep.open_series(tmp_path)
    assert (part.complete, part.status, len(part.steps)) == (False, "failed", 4 if files_written else 0)
    assert_same_results(solve(tmp_path), whole)


def test_damaged_files_are_named_and_made_again(whole, copied):
    cut, flipped = copied / "setpoints/0000004.parquet", copied / "steps/0000008.parquet"
    cut.write_bytes(cut.read_bytes()[:100])
    data = bytearray(flipped.read_bytes())
    data[40] ^= 1
    flipped.write_bytes(data)
    (leftover := copied / f"steps/.{'a' * 32}.partial.parquet").write_bytes(b"PAR1")
    with pytest.raises(gridstep.InputError, match=r"0000004\.parquet: is missing or damaged"):
        _ = gridstep.open_series(copied).setpoints
    assert_same_results(solve(copied), whole)
    assert not leftover.exists()


def test_ctrl_c_that_a_solver_swallows_is_not_stored_as_a_failure(whole, tmp_path, monkeypatch):
    def swallowing(*_, **__):
        try:
            signal.raise_signal(signal.SIGINT)
        except KeyboardInterrupt:
            raise RuntimeError("Ipopt gave up") from None

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with monkeypatch.context() as patch:
            patch.setattr(driver, "decide", swallowing)
            with pytest.raises(KeyboardInterrupt):
                solve(tmp_path)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert_same_results(solve(tmp_path), whole)


def test_a_newer_format_is_refused(copied):
    manifest = json.loads((copied / "series.json").read_text())
    (copied / "series.json").write_text(json.dumps(manifest | {"format_version": 99}))
    with pytest.raises(gridstep.InputError, match="needs a newer gridstep"):
        gridstep.open_series(copied)


def test_a_folder_of_version_1_opens():
    """Written for `feeder()` and `windy(4)`. Never write it anew: it stands for users' folders."""
    series = gridstep.open_series(VERSION_1)
    assert series.status == "solved"
    assert series.steps["time"].tolist() == windy(4).index.tolist()
    assert series.controls["steps_percent"][0] == (0, 30, 60, 100)
    assert series.steps["curtailed_mw"][0] == pytest.approx(brute_force(series.net(0)).cost)
    assert series.solve_step(0).curtailed_mw == pytest.approx(
        series.setpoints.query("step == 0")["curtailed_mw"].sum()
    )
    assert set(series.binding["quantity"]) == {"vm_pu"}
    assert series.violations.empty
    assert len(series.schedule()) == 4


def test_an_unfinished_folder_of_version_1_resumes(tmp_path):
    """It holds the first of three chunks. Never write it anew either."""
    folder = shutil.copytree(UNFINISHED_VERSION_1, tmp_path / "old")
    stored = {path: data for path, data in contents(folder).items() if path.parent.name != "inputs"}
    assert not gridstep.open_series(folder).complete
    controls = table(wind(feeder()), ("trafo", 0))
    with pytest.raises(gridstep.InputError, match=r"What differs: gap \(0.0001 there, 0.1 here\)\."):
        solve(folder, controls=controls, gap=0.1)
    resumed, new = solve(folder, controls=controls), solve(tmp_path / "new", controls=controls)
    assert resumed.complete
    assert stored.items() <= contents(folder).items()
    for name in ("status", "curtailed_mw", "cost"):
        assert resumed.steps[name].tolist() == pytest.approx(new.steps[name].tolist())
    pd.testing.assert_frame_equal(resumed.schedule(), new.schedule())


def test_a_setting_that_an_older_folder_lacks_counts_as_its_default(copied):
    manifest = json.loads((copied / "series.json").read_text())
    del manifest["settings"]["gap"]
    (copied / "series.json").write_text(json.dumps(manifest))
    assert solve(copied).complete
    with pytest.raises(gridstep.InputError, match=r"gap \(0.0001 there, 0.1 here\)"):
        solve(copied, gap=0.1)
