"""The report of a single solve, as Chromium shows it."""

import dataclasses

import pandapower as pp
import pandas as pd
import pytest

import gridstep
from grids import add_line, applied, feeder, run_power_flow, wind
from gridstep.cli import main


@pytest.fixture(scope="module")
def solved():
    net = feeder()
    return gridstep.solve(net, wind(net)), net


def test_figures_are_the_results(show, solved):
    result, net = solved
    page = show(result, net=net)
    moved = result.setpoints[result.setpoints.curtailed_mw > 0]
    assert page.text("h1").startswith(f"The grid is cleared by curtailing {result.curtailed_mw:.2f} MW")
    assert page.figures == {
        "Curtailed": pytest.approx(result.curtailed_mw, abs=0.005),
        "Devices that move": len(moved),
        "Limits broken, before and after": f"{len(result.violations_before)} → 0",
    }
    shown = {row["Device"]: row for row in page.rows("#setpoints")}
    assert len(shown) == len(result.setpoints)
    for row in result.setpoints.to_dict("records"):
        cells = shown[f"{row['name']} sgen {row['index']}"]
        assert [
            cells[header] for header in ("Step", "Before, MW", "After, MW", "Curtailed, MW")
        ] == pytest.approx(
            [row[column] for column in ("step_percent", "p_before_mw", "p_mw", "curtailed_mw")], abs=5e-4
        )
    costs = [row["Curtailed, MW"] for row in page.rows("#costs")]
    assert costs == pytest.approx([result.two_step_cost, result.cost, result.relaxed_cost], abs=0.05)


@pytest.mark.long
def test_pictures_show_what_runpp_finds(show, solved):
    result, net = solved
    page = show(result, net=net)
    before, after = feeder(), applied(net, result)
    for number, state in enumerate((before, after), 1):
        assert run_power_flow(state)
        voltages = state.res_bus.vm_pu
        too_high = voltages[voltages > state.bus.max_vm_pu]
        marked = page.texts(f"#grid figure:nth-child({number}) .bus.high title")
        assert sorted(marked) == [f"bus {i}: {vm:.4f} pu, limit 1.0500 pu" for i, vm in too_high.items()]

        # Read each dot's height off the axis, as a reader would.
        figure = page.tab.locator(f"#profile figure:nth-child({number})")
        middles = "all => all.map(e => (r => [e.textContent, r.y + r.height / 2])(e.getBoundingClientRect()))"
        ticks = [y for _, y in figure.locator("line.tick").evaluate_all(middles)]
        labels = [float(text) for text in figure.locator("text.y").all_text_contents()[:-1]]
        per_pixel = (labels[-1] - labels[0]) / (ticks[-1] - ticks[0])
        read = {
            int(title.split(":")[0].split()[1]): labels[0] + (y - ticks[0]) * per_pixel
            for title, y in figure.locator(".point").evaluate_all(middles)
        }
        assert read == pytest.approx(voltages.to_dict(), abs=5e-4)
    assert page.count("#grid .map .bus.high") > 0
    assert page.count("#grid .map .cut") == (result.setpoints.curtailed_mw > 0).sum()


def test_uncongested(show):
    net = feeder((1.0, 1.0))
    page = show(gridstep.solve(net, wind(net)), net=net)
    assert page.text("h1") == "The grid needs no action."
    assert page.count(".map") == 1


@pytest.mark.long
def test_infeasible_names_what_remains_and_what_would_help(show):
    net = feeder((9.0, 7.0, 6.0), max_i_ka=0.3)
    result = gridstep.solve(net, wind(net).iloc[:1])
    page = show(result, net=net)
    assert page.text(".badge") == "Not cleared"
    assert [row["Value"] for row in page.rows("#violations")] == pytest.approx(
        list(result.violations.value), abs=0.005
    )
    assert page.count("#grid figure:nth-child(2) .branch.over") == (result.violations.element == "line").sum()
    assert f"Control over {result.remedies['name'][0]} would help most" in page.text(".answer")


def test_failed_claims_nothing(show, solved):
    result, net = solved
    page = show(dataclasses.replace(result, status="failed", message="No answer: it broke."), net=net)
    assert "it broke. Do not use the set points" in page.text(".answer")
    assert page.figures == {}
    assert "all limits hold" not in page.text("body")


@pytest.mark.long
def test_diverged_start(show):
    net = feeder((900.0, 5.0, 4.0))
    page = show(gridstep.solve(net, wind(net)), net=net)
    assert "Without action the power flow has no solution" in page.text(".answer")
    assert page.count("#profile .plot") == page.count("#profile .blank") == 1


@pytest.mark.long
def test_taps_and_prices(show):
    net = feeder()
    controls = pd.concat([wind(net), pd.DataFrame({"element": ["trafo"], "index": [0]})]).assign(
        price=[50, 50, 50, 1]
    )
    result = gridstep.solve(net, controls)
    page = show(result, net=net)
    assert "moving 1 tap changer" in page.text("h1")
    assert page.figures["Cost"] == pytest.approx(result.cost, rel=0.005)
    tap = next(row for row in page.rows("#setpoints") if row["Device"] == "trafo 0")
    assert tap["Position"] == f"0 → {result.setpoints.position.iloc[-1]:.0f}"
    assert page.count("#grid .map .moved") == 1


@pytest.mark.long
def test_shed_load_is_called_demand(show):
    net = feeder((0.0,), max_i_ka=0.1)
    net.load["p_mw"] = 5.0
    result = gridstep.solve(net, pd.DataFrame({"element": ["load"], "index": [0]}))
    assert f"curtailing {result.curtailed_mw:.2f} MW of demand" in show(result, net=net).text("h1")


@pytest.mark.long
def test_a_dispatch_by_cost_is_not_called_curtailment(show):
    net = feeder()
    net.sgen = net.sgen.assign(controllable=True, min_p_mw=0.0, max_p_mw=8.0, min_q_mvar=0.0, max_q_mvar=0.0)
    pp.create_poly_cost(net, 0, "ext_grid", 50.0)
    result = gridstep.minimize_cost(net)
    page = show(result, net=net)
    assert page.figures["Cost"] == pytest.approx(result.cost, abs=0.05)
    shown = [row["After, MW"] for row in page.rows("#setpoints")]
    assert shown == pytest.approx(list(result.setpoints.p_mw), abs=5e-4)
    assert "curtail" not in page.text("header, main").lower()
    assert "The cheapest dispatch" in result._repr_html_()


def n_minus_one(prepare=lambda net: None):
    net = feeder((4.0, 3.0), max_vm_pu=1.1, max_i_ka=0.15)
    add_line(net, 1, 2, max_i_ka=0.15)
    prepared = prepare(net)
    return gridstep.solve(net, wind(net), contingencies="lines"), net, prepared


@pytest.mark.long
def test_the_playbook(show):
    net = feeder((8.0, 6.0), max_vm_pu=1.1, max_i_ka=0.22)
    add_line(net, 1, 3, km=5.0, max_i_ka=0.22)
    outages = {"<b>tower</b>": ("line", 0), "cable": ("line", 2)}
    limits = {"temporary_loading_percent": 140}
    result = gridstep.solve(
        net, wind(net).assign(curative="yes"), contingencies=outages, outage_limits=limits
    )
    page = show(result, net=net)
    assert "the curative moves of the playbook restore every limit" in page.text(".answer")
    assert "if cable fails, until the curative moves" in page.text("#setpoints")
    shown = {row["If this trips"].split()[0]: row for row in page.rows("#playbook")}
    assert shown.keys() == outages.keys()
    for move in result.playbook.itertuples():
        assert f"{move.name}: {move.p_before_mw:.2f} → {move.p_mw:.2f} MW" in shown[move.outage]["Do that"]
    assert shown["cable"]["Moved, MW"] == pytest.approx(result.outages.curative_mw[1], abs=0.005)


@pytest.mark.long
def test_outages(show):
    result, net, _ = n_minus_one()
    page = show(result, net=net)
    assert "if one branch fails" in page.text(".answer")
    assert "1 outage would cut off customers, with up to 0.400 MW" in page.text(".answer")
    assert page.count("#grid .map .over.outage") == 2
    effects = {row["Outage of"]: (row["Effect"], row["Load cut off, MW"]) for row in page.rows("#outages")}
    assert effects["line 1"] == ("Cuts off part of the grid", 0.4)
    assert ("Calls for action", 0) in effects.values()


def test_names_stay_text(show, rename, tmp_path):
    result, net, text = n_minus_one(rename)
    page = show(result, net=net)
    assert page.count("script, img") == 0
    assert page.tab.title().startswith(text)
    for place in (".answer", "#setpoints bdi", "#setpoints .words", ".map title", ".point title", "#outages"):
        assert text in page.text(place)
    assert not page.overflows(360)

    (tmp_path / "cell.html").write_text(f"<meta charset=utf-8><p id=own>a</p>{result._repr_html_()}", "utf-8")
    page.open(tmp_path / "cell.html")
    assert page.count("script, img") == 0
    assert text in page.text("bdi")
    assert page.figures["Curtailed"] == pytest.approx(result.curtailed_mw, abs=0.005)
    assert (
        page.tab.evaluate("getComputedStyle(own).margin") == "16px 0px"
    )  # the notebook's own is not restyled


def test_control_codes_in_a_title(show, solved):
    assert show(solved[0], title="a\x00b\u202ec\udc80").text(".subject span") == "a\ufffdb\ufffdc\ufffd"


def test_policy_stops_a_script_that_got_in(page, solved, tmp_path):
    path = tmp_path / "report.html"
    gridstep.write_report(solved[0], path)
    path.write_text(
        path.read_text("utf-8").replace("<main>", "<script>document.title='ran'</script><main>"), "utf-8"
    )
    assert page.open(path).tab.title() != "ran"
    assert "Content Security Policy" in page.events.pop()


def test_without_a_net_only_the_drawing_is_missing(show, solved):
    page = show(solved[0])
    assert page.count(".map") == 0
    assert page.count("#profile .point") == 2 * len(solved[1].bus)


def test_bad_input_leaves_no_file(solved, tmp_path):
    result, net = solved
    for arguments, options, message in (
        (
            (result, tmp_path / "a.html"),
            {"net": feeder((1.0,))},
            "bus 4: is in the result, but not in this net",
        ),
        ((result, tmp_path / "a.html"), {"net": "grid.json"}, "not str"),
        ((net, tmp_path / "a.html"), {}, "not pandapowerNet"),
        ((result, net), {}, "must be a file name"),
        ((result, tmp_path), {}, "is a folder"),
    ):
        with pytest.raises(gridstep.InputError, match=message):
            gridstep.write_report(*arguments, **options)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.long
def test_command_line(page, solved, tmp_path, capsys):
    pp.to_json(feeder(), str(tmp_path / "grid.json"))
    for name, status in (("report.pdf", 2), ("report.html", 0)):
        with pytest.raises(SystemExit) as end:
            main(["solve", str(tmp_path / "grid.json"), "--report", str(tmp_path / name)])
        assert end.value.code == status
    assert "must end in .html" in capsys.readouterr().err
    page.open(tmp_path / "report.html")
    assert page.text(".subject span") == "grid.json"
    assert page.figures["Curtailed"] == pytest.approx(solved[0].curtailed_mw, abs=0.005)
