"""The report of a series, as Chromium shows it."""

import io
import shutil

import numpy as np
import pandas as pd
import pytest
from PIL import Image

import gridstep
from grids import feeder, wind
from gridstep.cli import main
from gridstep.report.clock import Clock
from gridstep.report.timecharts import heat_map

CALM, WINDY, GALE = (1.0, 1.0, 1.0), (7.0, 5.5, 4.0), (7.0, 5.5, 30.0)
"""The third farm is not controlled, so no set points clear a gale."""


def run(folder, times, weather, net=None, controls=None, **options):
    net = feeder() if net is None else net
    profiles = pd.DataFrame([CALM] * len(times), index=times, columns=net.sgen["name"])
    for step, feed_in_mw in weather.items():
        profiles.iloc[step] = feed_in_mw
    controls = wind(net).iloc[:2] if controls is None else controls
    return gridstep.solve_series(
        net, controls, folder, profiles=profiles, workers=1, progress=False, **options
    )


@pytest.fixture(scope="module")
def quarter(tmp_path_factory):
    """Ninety days in steps of two hours, with wind in January and March, and a gale on 10 February."""
    weather = {30: WINDY, 31: (7.0, 6.0, 3.5), 483: GALE, 484: GALE, 900: (6.0, 5.0, 4.5)}
    times = pd.date_range("2025-01-01", periods=90 * 12, freq="2h")
    return run(tmp_path_factory.mktemp("quarter"), times, weather, chunk_steps=360)


@pytest.mark.long
def test_figures_are_the_results(show, quarter):
    page = show(quarter, retrofit=True)
    assert page.figures["Curtailed"] == pytest.approx(quarter.curtailed_mwh, abs=0.05)
    assert (page.figures["Congested"], page.figures["Time steps not cleared"]) == (10, 2)
    assert page.text("h1").endswith("Limits stay broken for 4 h.")

    setpoints = quarter.setpoints.merge(quarter.steps[["step", "time"]])
    *units, total = page.rows("#periods")
    assert len(units) == 2
    for row in units:
        own = setpoints[setpoints.name == row["Unit"]]
        expected = [2 * own.curtailed_mw[own.time.dt.month == month].sum() for month in (1, 2, 3)]
        assert [row["Jan"], row["Feb"], row["Mar"]] == pytest.approx(expected, abs=0.05)
    assert total["Jan"] + total["Feb"] + total["Mar"] == pytest.approx(quarter.curtailed_mwh, abs=0.15)

    limits = {row["Where"]: row["Curtailed for it, MWh"] for row in page.rows("#binding")}
    expected = (
        2
        * quarter.binding.curtailed_mw.groupby(
            quarter.binding.element + " " + quarter.binding["index"].astype(str)
        ).sum()
    )
    assert limits == pytest.approx(expected.to_dict(), abs=0.05)

    retrofits = quarter.retrofit().table.query("saved_mwh > 0")
    savings = [row["Saving, MWh"] for row in page.rows("#retrofit")]
    assert savings == pytest.approx(list(retrofits.saved_mwh), abs=0.05)
    assert f"The best retrofit is {retrofits['name'][0]}" in page.text(".answer")

    (spell,) = page.rows("#uncleared")
    assert list(spell.values())[:3] == ["10 Feb 2025, 06:00", 4, "483–484"]
    assert page.rows("#remedies")[0]["Device"] == "farm 2 sgen 2"
    assert not page.overflows(360)


@pytest.mark.long
def test_a_slow_retrofit_list_waits_to_be_asked_for(show, quarter, monkeypatch):
    monkeypatch.setattr("gridstep.jobs.series.retrofit._QUICK_SECONDS", 0.0)
    page = show(quarter)
    assert page.count("#retrofit") == 0
    assert "--retrofit" in page.text("#no-retrofit")
    assert show(quarter, retrofit=True).count("#retrofit") == 1
    monkeypatch.setattr("gridstep.jobs.series.retrofit._QUICK_SECONDS", np.inf)
    assert show(quarter).count("#retrofit") == 1


@pytest.mark.long
def test_prices_count_even_where_cost_and_power_agree(show, tmp_path):
    """The dear farm is never curtailed."""
    controls = wind(feeder()).assign(price=[1000.0, 1.0, 1.0])
    series = run(
        tmp_path / "day", pd.date_range("2025-01-01", periods=2, freq="1h"), {1: WINDY}, controls=controls
    )
    assert series.steps.cost.sum() == pytest.approx(series.curtailed_mwh)
    assert show(series).figures["Cost"] == pytest.approx(series.curtailed_mwh, abs=0.01)


@pytest.mark.long
def test_heat_map_colours_the_right_cells(show, quarter):
    page = show(quarter, retrofit_sample=0)
    assert page.count("#retrofit") == 0
    image = np.asarray(
        Image.open(io.BytesIO(page.tab.locator(".heat > svg").screenshot())).convert("RGB"), int
    )
    day, row = np.divmod(np.arange(90 * 12), 12)
    cells = image[
        ((row + 0.5) / 12 * image.shape[0]).astype(int), ((day + 0.5) / 90 * image.shape[1]).astype(int)
    ]
    warmth = cells[:, 0] - cells[:, 2]
    assert np.flatnonzero(warmth < -30).tolist() == [30, 31, 900]
    assert np.flatnonzero(warmth > 30).tolist() == [483, 484]
    assert page.texts(".day title")[40].endswith("in 4 h, 2 time steps not cleared")


@pytest.mark.slow
def test_unfinished_and_empty_folders(show, quarter, tmp_path):
    folder = shutil.copytree(quarter.folder, tmp_path / "copy")
    first, second, third = sorted((folder / "steps").iterdir())
    second.unlink()
    page = show(gridstep.open_series(folder), retrofit_sample=0)
    assert page.text(".badge") == "Unfinished"
    assert "Only 720 of 1,080" in page.text(".answer")
    assert "No result" in page.text("#when .legend")
    first.unlink()
    third.unlink()
    assert show(gridstep.open_series(folder)).text("h1") == "No time step has been calculated yet."


@pytest.mark.long
def test_a_day_with_taps_and_hostile_names(show, rename, tmp_path):
    net = feeder()
    text = rename(net)
    controls = pd.concat([wind(net).iloc[:2], pd.DataFrame({"element": ["trafo"], "index": [0]})])
    times = pd.date_range("2025-06-01", periods=8, freq="15min")
    series = run(tmp_path / "day", times, {2: (7.0, 6.0, 5.0), 5: GALE}, net, controls)
    page = show(series)
    assert page.count("script, img") == 0
    for place in (".answer", ".map title", "#units", "#periods", "#binding", "#uncleared", "#positioners"):
        assert text in page.text(place)
    assert [title.split(": ")[0] for title in page.texts(".steps title")] == [
        "1 Jun 2025, 00:30",
        "1 Jun 2025, 01:15",
    ]
    travelled = (series.setpoints.position - series.setpoints.position_before).abs().sum()
    assert page.rows("#positioners")[0]["Positions travelled"] == travelled

    (tmp_path / "cell.html").write_text(f"<meta charset=utf-8>{series._repr_html_()}", "utf-8")
    page.open(tmp_path / "cell.html")
    assert page.count("script, img") == 0
    assert page.figures["Curtailed"] == pytest.approx(series.curtailed_mwh, abs=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("start", ["2025-03-28", "2025-10-24"])
def test_a_change_of_the_clock_is_no_gap(show, tmp_path, start):
    days = pd.date_range(start, periods=6, tz="Europe/Berlin")
    times = pd.date_range(days[0], days[-1], freq="h", inclusive="left")
    page = show(run(tmp_path / "week", times, {50: WINDY, 51: WINDY}), retrofit_sample=0)
    assert page.count(".cells .missing") == 0
    assert page.texts(".day title")[2].endswith("in 2 h")


@pytest.mark.slow
def test_without_time_stamps_or_congestion(show, tmp_path):
    page = show(run(tmp_path / "calm", range(72), {}, step_minutes=60))
    assert page.text("h1") == "The grid needs no action."
    assert "72 time steps of 1 h from day 1 to day 3" in page.text(".answer")


@pytest.mark.slow
def test_failed_steps_show_their_cause(show, quarter):
    series = gridstep.open_series(quarter.folder)
    series.steps.loc[7, ["status", "message", "curtailed_mw", "cost"]] = (
        "failed",
        "No answer: <it> broke.",
        np.nan,
        np.nan,
    )
    page = show(series, retrofit_sample=0)
    assert page.text("h1").endswith("The calculation failed for 1 time step.")
    assert page.rows("#uncleared")[0]["The worst that remains"] == "Failed. No answer: <it> broke."
    assert page.count(".cells .failed") == 1


def test_a_year_of_noise_makes_a_small_heat_map():
    times = pd.date_range("2016-01-01", periods=35_136, freq="15min")
    steps = pd.DataFrame({"step": range(len(times)), "time": times, "hours": 0.25, "status": "solved"})
    steps["curtailed_mw"] = np.random.default_rng(0).uniform(1, 100, len(steps))
    shapes = heat_map(steps, Clock(steps)).shapes
    assert len(shapes) == 5
    assert sum(len(shape.path) for shape in shapes) < 200_000


@pytest.mark.long
def test_command_line(page, quarter, tmp_path, capsys):
    for folder, status in ((tmp_path, 2), (quarter.folder, 0)):
        with pytest.raises(SystemExit) as end:
            main(["report", str(folder), "--title", "North", "--retrofit-sample", "1"])
        assert end.value.code == status
    assert "holds no series" in capsys.readouterr().err
    page.open(quarter.folder / "report.html")
    assert page.text(".subject span") == "North"
    assert "would save about" in page.text(".answer")
