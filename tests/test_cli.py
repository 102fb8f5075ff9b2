"""`gridstep solve` and `gridstep controls` as a user runs them."""

import json
import subprocess
import sys

import pandapower as pp
import pandas as pd
import pytest

from grids import add_line, brute_force, feeder
from gridstep.cli import main


@pytest.fixture(scope="module")
def net():
    net = feeder()
    net.sgen.loc[2, "name"] = "=1+1 [bold]x[/]"
    return net


@pytest.fixture
def gridstep(net, tmp_path, monkeypatch, capfd):
    """Runs a command line in a folder that holds grid.json."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("gridstep.progress.PATIENCE_S", 600.0)  # a slow machine says the same
    pp.to_json(net, "grid.json")

    def run(line):
        with pytest.raises(SystemExit) as stop:
            main(line.split())
        return stop.value.code, *capfd.readouterr()

    return run


@pytest.mark.long
def test_the_summary_tells_the_whole_story_and_keeps_names_as_text(gridstep, net):
    code, out, err = gridstep("solve grid.json --out set.csv")
    assert (code, err) == (0, "")
    for part in (
        "Congestion before",
        "Tightest margins",
        "Two-step rounding would have cost",
        "=1+1 [bold]x[/]",
    ):
        assert part in out
    assert f"Curtailed: {brute_force(net).cost:.3f} MW" in out
    table = pd.read_csv("set.csv")
    assert table["index"].tolist() == [0, 1, 2]
    assert not table["name"][2].startswith("=")


@pytest.mark.long
def test_json_is_all_that_a_new_process_prints(gridstep, net):
    command = [sys.executable, "-m", "gridstep", "solve", "grid.json", "--json", "--method", "refine"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600, check=True)
    answer = json.loads(done.stdout)
    assert (answer["status"], len(answer["setpoints"]), done.stderr) == ("solved", 3, "")
    assert answer["curtailed_mw"] == pytest.approx(brute_force(net).cost)


def test_a_grid_that_cannot_be_cleared_exits_with_1_and_says_what_would_help(gridstep):
    pd.DataFrame({"element": ["sgen"], "index": [0]}).to_csv("one.csv", index=False)
    code, out, _ = gridstep("solve grid.json --controls one.csv")
    assert code == 1
    assert all(part in out for part in ("Still violated", "bus 4", "would help most", "reach is the cause"))


@pytest.mark.long
def test_the_written_table_is_a_controls_table_and_is_not_overwritten(gridstep):
    assert gridstep("controls grid.json --out table.xlsx")[0] == 0
    from_table = json.loads(gridstep("solve grid.json --controls table.xlsx --json")[1])
    from_flags = json.loads(gridstep("solve grid.json --wind --taps --json")[1])
    assert from_table["setpoints"] == from_flags["setpoints"]
    assert [row["element"] for row in from_table["setpoints"]] == ["sgen"] * 3 + ["trafo"]
    code, _, err = gridstep("controls grid.json --out table.xlsx")
    assert (code, "--force" in err) == (2, True)


def test_outages_are_listed_with_the_power_they_cut_off(gridstep):
    code, out, _ = gridstep("solve grid.json --contingencies line:2 --outage-max-vm 1.1")
    assert code == 0
    assert all(part in out for part in ("1 of 1 secure", "0.400 MW", "4.000 MW"))


@pytest.mark.long
def test_the_playbook_for_a_table_of_outages(gridstep, tmp_path):
    net = feeder((8.0, 6.0), max_vm_pu=1.1, max_i_ka=0.3)
    for _ in range(2):
        add_line(net, 1, 3, km=5.0, max_i_ka=0.3)
    pp.to_json(net, "ring.json")
    (tmp_path / "n-1.csv").write_text("contingency,element,index\n=tower,line,2\n=tower,line,3\n,sgen,0\n")
    common = "solve ring.json --curative --temporary-loading 150 --contingencies"
    code, out, err = gridstep(f"{common} n-1.csv --playbook moves.xlsx")
    assert (code, err) == (0, "")
    assert "Playbook" in out
    listed = json.loads(gridstep(f"{common} line:2+line:3,sgen:0 --json")[1])
    assert (listed["cost"], listed["playbook"][0]["outage"]) == (0, "line 2 + line 3")
    written = pd.read_excel("moves.xlsx")
    assert written.outage.tolist() == ["=tower"]
    assert written.p_mw[0] == pytest.approx(listed["playbook"][0]["p_mw"])


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("solve missing.json", "missing.json"),
        ("solve 1-HV-urbane--1-no_sw", "1-HV-urban--1-no_sw"),
        ("solve grid.json --method fastest", "two-step"),
        ("solve grid.json --engine gams", "embedded"),
        ("solve grid.json --time-step 3", "profiles"),
        ("solve grid.json --controls missing.csv", "missing.csv"),
        ("solve grid.json --controls a.csv --taps", "cannot be combined"),
        ("solve grid.json --steps 0/130", "130"),
        ("solve grid.json --shunts", "shunt"),
        ("solve grid.json --contingencies line3", "line:3"),
        ("solve grid.json --contingencies line:99", "line 99"),
        ("solve grid.json --contingencies a.csv --out a.csv", "overwritten"),
        ("solve grid.json --curative", "no contingencies are given"),
        ("solve grid.json --outage-max-vm 1.1", "contingencies"),
        ("solve grid.json --out no/folder.csv", "folder"),
        ("solve grid.json --out set.txt", ".csv"),
        ("solve grid.json --controls a.csv --out a.csv", "overwritten"),
    ],
)
def test_bad_input_gets_one_message_and_exit_2(gridstep, line, cause):
    code, out, err = gridstep(line + " --json")
    assert (code, out) == (2, "")
    assert err.startswith("gridstep: ")
    assert cause in err


def test_faults_of_the_grid_and_of_the_controls_come_together_with_their_files(gridstep):
    broken = feeder()
    broken.line.loc[1, "r_ohm_per_km"] = float("nan")
    pp.to_json(broken, "broken.json")
    pd.DataFrame({"element": ["sgen"], "index": [9]}).to_csv("wrong.csv", index=False)
    code, _, err = gridstep("solve broken.json --controls wrong.csv")
    assert code == 2
    assert "broken.json, line 1, r_ohm_per_km" in err
    assert "wrong.csv, row 2" in err


@pytest.mark.parametrize("command", ["opf", "export --out case.json", "series --out folder"])
def test_every_command_names_the_grids_file(gridstep, command):
    broken = feeder()
    broken.line.loc[1, "r_ohm_per_km"] = float("nan")
    pp.to_json(broken, "broken.json")
    code, _, err = gridstep(f"{command} broken.json")
    assert code == 2
    assert "broken.json, line 1, r_ohm_per_km" in err


def test_costs_are_called_mw_only_at_the_default_prices(gridstep):
    table = {"element": ["sgen", "trafo"], "index": [2, 0], "price": [50, 0]}
    pd.DataFrame(table).to_csv("priced.csv", index=False)
    assert "at a cost of" in gridstep("solve grid.json --controls priced.csv")[1]


def test_help_imports_nothing_heavy():
    script = (
        "import sys, gridstep.cli\n"
        "heavy = {'numpy', 'pandas', 'pandapower', 'numba', 'dask'}\n"
        "try: gridstep.cli.main(['solve', '--help'])\n"
        "except SystemExit: print(sorted(heavy & set(sys.modules)))"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=60, check=True
    )
    assert "--time-step" in done.stdout
    assert done.stdout.splitlines()[-1] == "[]"
