"""What `runpp` sees of an answer before it is called one."""

import pandapower as pp
import pytest

import gridstep
from grids import add_line, feeder, wind
from gridstep.verify import check


def doubled():
    net = feeder((7.0, 9.0))
    for bus in (1, 2):
        add_line(net, bus, bus + 1)
    return net


def test_runpp_sees_every_outage_unless_a_sample_is_asked_for(monkeypatch):
    net, seen, runpp = doubled(), [], pp.runpp

    def counted(net, **options):
        seen.extend(net.line.index[~net.line.in_service])
        runpp(net, **options)

    monkeypatch.setattr(pp, "runpp", counted)
    monkeypatch.setattr(check, "SAMPLED_OUTAGES", 1)
    solver = gridstep.Solver(net, wind(net), contingencies="lines")
    result = solver.solve()
    assert (result.status, result.outages_checked, sorted(seen)) == ("solved", 4, [0, 1, 2, 3])

    seen.clear()
    result = solver.solve(check="sample")
    assert result.outages_checked == len(seen) == 1
    assert any("the other 3 rest on the engine" in note for note in result.notes)
    assert solver.solve(check=False).outages_checked == 0
    with pytest.raises(gridstep.InputError, match="check"):
        solver.solve(check="some")
