"""What the report shows of switching."""

import pytest

import gridstep
from grids import applied, table, wind
from switch_grids import open_ring, rows, two_busbars


@pytest.mark.parametrize("is_applied", [False, True])
@pytest.mark.long
def test_the_page_lists_and_draws_the_operations(show, rename, is_applied):
    net = open_ring()
    net.switch["name"] = [f"{rename(net)} {index}" for index in net.switch.index]
    result = gridstep.solve(net, table(wind(net), rows("switch", range(6))), radial=True)
    page = show(result, net=applied(net, result) if is_applied else net)
    assert "closing 1 switch, opening 1 switch" in page.text(".headline")
    assert "Without switching" in page.text(".answer")
    assert [(row["Step"], row["Operation"]) for row in page.rows("#switching")] == [(1, "Close"), (2, "Open")]
    assert page.text(".map .closes") == f"Step 1: close {net.switch.name[5]} (switch 5)"
    opened = net.switch.element[result.switching["index"][1]]
    for panel, line in ((1, 3), (2, opened)):
        assert f"(line {line})" in page.text(f"figure:nth-child({panel}) .map .branch.open")
    assert page.count("figure:nth-child(2) .map .opens") == 1
    assert {"Opens", "Closes"} <= set(page.texts(".legend li"))


@pytest.mark.long
def test_a_coupler_is_drawn(show):
    net = two_busbars()
    page = show(gridstep.solve(net, rows("switch", [0])), net=net)
    assert page.text(".map .closes") == "Step 1: close coupler (switch 0)"
