"""Users' profiles as people save them."""

import datetime

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from grids import feeder
from gridstep import InputError
from gridstep.io.tables.stamps import parse_stamp
from gridstep.jobs.series.clock import read_clock
from gridstep.jobs.series.timelines import make_timeline
from series_cases import windy

NET = feeder()
QUARTER_PAST_TWO = datetime.datetime(2024, 3, 25, 14, 15)


def read(source, net=NET, step_minutes=None):
    return make_timeline(net, source, None, step_minutes)[0]


def saved(tmp_path, text):
    (path := tmp_path / "profiles.csv").write_text(text, "utf-8")
    return path


def clock(stamps):
    return read_clock(stamps, range(2, len(stamps) + 2), "p.csv", None)


@pytest.mark.parametrize(
    "cell",
    [
        *("2024-03-25 14:15", "2024-03-25T14:15:00", "2024/03/25 14:15:00.000", "25.03.2024 14:15"),
        *("25.3.24, 14:15 Uhr", "25/03/2024 2:15 PM", "25-03-2024 14.15", "25 Mar 2024 14:15"),
        *("March 25, 2024 2:15 pm", "202403251415", "20240325T141500", 45376.59375, "45376,59375"),
        *("25.03.2024 14:15 - 25.03.2024 14:30", datetime.datetime(2024, 3, 25, 14, 14, 59, 998000)),
    ],
)
def test_spellings_of_a_stamp(cell):
    assert parse_stamp(cell) == QUARTER_PAST_TWO


@pytest.mark.parametrize(
    "cell", ["2024-03-25T14:15Z", "2024-03-25 15:15:00+01:00", "25.03.2024 16:15 MESZ", 1711376100]
)
def test_spellings_of_an_offset(cell):
    assert parse_stamp(cell) == QUARTER_PAST_TWO.replace(tzinfo=datetime.UTC)


@pytest.mark.parametrize("cell", ["31.02.2024 10:00", "2024-03-25 25:00", "March", "14:15", "sum", 7.5, None])
def test_what_is_no_stamp_is_named_with_its_row(cell):
    with pytest.raises(InputError, match=r"p\.csv, row 3, time"):
        clock(["2024-03-25 14:00", cell])


def test_day_and_month_are_told_apart_or_refused():
    assert (
        str(clock(["03/04/2024 23:30", "03/04/2024 23:45", "03/05/2024 00:00"]).times[0])[:10] == "2024-03-04"
    )
    assert (
        str(clock(["03/04/2024 23:30", "03/04/2024 23:45", "04/04/2024 00:00"]).times[0])[:10] == "2024-04-03"
    )
    with pytest.raises(InputError, match="can start with the day or the month"):
        clock(["03/04/2024 23:30", "03/04/2024 23:45"])


@pytest.mark.parametrize("spacing", ["15min", "1h"])
@pytest.mark.parametrize("with_offset", [False, True])
@pytest.mark.parametrize(
    ("zone", "day"),
    [("Europe/Berlin", "2024-03-31"), ("Europe/Berlin", "2024-10-27"), ("America/Chicago", "2024-11-03")],
)
def test_a_clock_change_is_neither_gap_nor_duplicate(zone, day, with_offset, spacing):
    times = pd.date_range(day, periods=24, freq=spacing, tz=zone)
    found = clock(times.strftime("%d.%m.%Y %H:%M" + "%z" * with_offset).tolist())
    assert found.step_hours == pd.Timedelta(spacing) / pd.Timedelta("1h")
    assert not found.gaps
    assert found.times.tolist() == times.tz_localize(None).tolist()


def test_an_hour_missing_or_repeated_on_another_day_is_named():
    stamps = pd.date_range("2024-06-02", periods=16, freq="15min").astype(str).tolist()
    (gap,) = clock(stamps[:8] + stamps[12:]).gaps
    assert (
        gap
        == "p.csv, row 10: 2024-06-02 01:45 is followed by 2024-06-02 03:00, so 4 of the steps are missing"
    )
    with pytest.raises(InputError, match=r"row 14, time: .* must be later"):
        clock(stamps[:12] + stamps[8:])
    assert not clock(stamps[:8] + stamps[8::2]).gaps


def test_a_gap_in_time_warns_and_is_noted():
    with pytest.warns(UserWarning, match="00:15 is followed by 2024-06-01 00:45"):
        timeline, notes = make_timeline(NET, windy(6).drop(windy(6).index[2]), None, None)
    assert len(timeline.steps) == 5
    assert "gaps" in notes[-1]


@pytest.mark.parametrize(
    "save",
    [
        lambda frame, path: frame.to_csv(path),
        lambda frame, path: frame.rename_axis(None).to_csv(path, sep="\t", encoding="utf-16"),
        lambda frame, path: frame.to_csv(path, sep=";", decimal=",", date_format="%d.%m.%Y %H:%M"),
        lambda frame, path: frame.reset_index().to_csv(path),
        lambda frame, path: frame.to_excel(path, startrow=2),
        lambda frame, path: frame.to_parquet(path),
        lambda frame, path: frame.reset_index().to_parquet(path),
    ],
)
def test_formats_give_the_same_steps(tmp_path, save):
    save(windy(4), path := tmp_path / "profiles.xlsx")
    timeline = read(path)
    assert timeline.injections(range(4))["sgen", "p_mw"].tolist() == windy(4).to_numpy().tolist()
    assert timeline.times.tolist() == windy(4).index.tolist()


def test_date_and_time_in_columns_of_their_own(tmp_path):
    text = "Datum;von;bis;farm 0\n01.06.2024;23:45;24:00;1,5\n01.06.2024;24:00;00:15;2,5\n"
    assert read(saved(tmp_path, text)).times.astype(str).tolist() == [
        "2024-06-01T23:45:00",
        "2024-06-02T00:00:00",
    ]


def test_headings_by_index_or_name_with_quantity_and_unit():
    columns = {"Farm 1 [kW]": 2500.0, "sgen.2.q_mvar": -0.5, "load_0": 0.7, "ext_grid 0 vm_pu": 1.01}
    state = read(pd.DataFrame([columns]), step_minutes=60).injections(0)
    assert state["sgen", "p_mw"].tolist() == [7.0, 2.5, 4.0]
    assert state["sgen", "q_mvar"].tolist() == pytest.approx([0.35, 0.275, -0.5])
    assert state["load", "p_mw"].tolist() == [0.7, 0.4, 0.4]
    assert state["ext_grid", "vm_pu"].tolist() == [1.01]


def test_a_name_that_reads_like_another_index_is_not_guessed():
    net = feeder()
    net.load["name"] = ["Load 1", "Load 2", "Load 3"]
    pp.create_sgen(net, 2, 1.0, name="farm 0")
    assert read(pd.DataFrame([{"load 1 (Load 2)": 9.0}]), net).injections(0)["load", "p_mw"][1] == 9
    for heading in ("LOAD 1", "farm 0"):
        with pytest.raises(InputError, match="can mean any of"):
            read(pd.DataFrame([{heading: 9.0}]), net)


def test_all_faults_come_at_once(tmp_path):
    text = (
        "time,sgen 0,farm 0,sgen 9,frm 1,load 0 vm_pu\n"
        "2024-06-01 00:00,1,1,1,1,1\n2024-06-01 00:15,,1,1,1,1\n2024-06-01 00:30,,1,1,1,1\nnoon,1,1,1,1,1\n"
    )
    with pytest.raises(InputError) as caught:
        read(saved(tmp_path, text))
    assert [(fault.row, fault.field, fault.message) for fault in caught.value.faults] == [
        (1, "farm 0", "sgen 0 p_mw is already in the column 'sgen 0'"),
        (1, "sgen 9", "unknown column: the grid has no sgen with index 9"),
        (1, "frm 1", "unknown column: did you mean 'farm 1'?"),
        (1, "load 0 vm_pu", "a load takes p_mw or q_mvar, not vm_pu"),
        (3, "sgen 0", "a gap: the value is missing, down to row 4"),
        (5, "time", "'noon' is not a time stamp; write it like 2024-03-31 14:15"),
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [("time,x\n2024-06-01,1\n", "x: unknown column"), ("time,sgen 0\n", "no rows"), ("PAR1 cut", "damaged")],
)
def test_useless_files(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(saved(tmp_path, text))


def test_a_row_without_values_is_a_gap():
    with pytest.raises(InputError, match="row 1, sgen 0: a gap"):
        read(pd.DataFrame({"sgen 0": [1.0, np.nan, 2.0]}))
