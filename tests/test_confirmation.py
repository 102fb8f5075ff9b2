"""What `runpp` and lightsim2grid see of an answer before it is called one."""

import numpy as np
import pandapower as pp
import pytest

import gridstep
from grids import add_line, feeder, wind
from gridstep.grid.state import read_state
from gridstep.jobs.solver import build_optimiser
from gridstep.optimise.options import Options
from gridstep.verify import cases, check, comparison, lightsim, runpp
from quirks import QUIRKS, with_quirks
from random_nets import random_case


def doubled():
    net = feeder((7.0, 9.0))
    for bus in (1, 2):
        add_line(net, bus, bus + 1)
    return net


def test_runpp_sees_each_of_a_few_outages_unless_a_sample_is_asked_for(monkeypatch):
    net, seen, real = doubled(), [], pp.runpp

    def counted(net, **options):
        seen.extend(net.line.index[~net.line.in_service])
        real(net, **options)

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


def ladder():
    """Twelve lines, of which the first two bind when the other is out."""
    net = feeder((4.0, 3.0, 2.0, 2.0, 1.0, 1.0), max_vm_pu=1.1, max_i_ka=0.27)
    for bus in range(1, 7):
        add_line(net, bus, bus + 1, max_i_ka=0.27)
    return net


@pytest.fixture
def lines_out(monkeypatch):
    """For each call of `runpp`, the lines that are out."""
    seen, real = [], pp.runpp

    def counted(net, **options):
        seen.append([*net.line.index[~net.line.in_service]])
        real(net, **options)

    monkeypatch.setattr(pp, "runpp", counted)
    return seen


def test_runpp_sees_the_outages_that_bind_and_lightsim2grid_the_rest(lines_out):
    result = gridstep.solve(net := ladder(), wind(net), contingencies="lines")
    assert (result.status, result.outages_checked) == ("solved", 12)
    seen = {line for lines in lines_out for line in lines}
    assert set() < set(result.outages["index"][result.outages.binding]) <= seen <= {0, 6}


def test_an_outage_that_the_engine_misjudges_is_caught():
    net = ladder()
    net.line.loc[9, "max_i_ka"] = 0.07  # too little for the last farms without line 3
    solver = gridstep.Solver(net, wind(net)[:2], contingencies="lines")
    outages = solver._grid.given.contingencies.outages
    outages[3] = outages[3]._replace(branches=outages[3].branches[:0])
    result = solver.solve()
    assert result.status == "failed"
    assert "runpp rejects the set points without line 3" in result.message


def test_runpp_sees_every_outage_if_lightsim2grid_differs_from_it(monkeypatch, lines_out):
    real = lightsim.Lightsim.measure
    monkeypatch.setattr(lightsim.Lightsim, "measure", lambda *given: 0.99 * real(*given))
    net = ladder()
    assert gridstep.solve(net, wind(net), contingencies="lines").status == "solved"
    assert {line % 12 for lines in lines_out for line in lines} == set(range(12))


def compare_the_checkers(net):
    """On every outage of a branch. Returns how many lightsim2grid has solved."""
    model = build_optimiser(net, wind(net)[:0]).model
    outages = [[(element, index)] for element in model.internals.branches for index in net[element].index]
    outages.remove([("trafo", 0)])  # it leaves slacks alone, whose angles runpp then ignores
    every = [cases.Case([], outage) for outage in [[], *outages]]
    quick, solved = lightsim.Lightsim(model, net, []), 0
    together = runpp.measure_all(net, [case.all_changes for case in every], model.watchlist)
    for case, beside_others in zip(every, together, strict=True):
        alone = runpp.measure(net, case.all_changes, model.watchlist)
        if comparison.operates(model.watchlist, alone):
            assert comparison.disagreement(model.watchlist, beside_others, alone) is None, case
            if (values := quick.measure(*case)) is not None:
                assert comparison.disagreement(model.watchlist, values, alone) is None, case
                solved += 1
    return solved


@pytest.mark.slow
@pytest.mark.parametrize("quirk", QUIRKS)
def test_the_checkers_agree_on_each_kind_of_element(quirk, monkeypatch):
    monkeypatch.setattr(runpp, "FEW", 1)
    net = with_quirks(quirk)
    add_line(net, 1, 4, km=8.0)
    is_voltage_dependent = net.load.filter(like="const_").to_numpy().any()
    assert is_voltage_dependent or compare_the_checkers(net) >= 4


@pytest.mark.long
def test_the_checkers_agree_on_random_nets(monkeypatch):
    monkeypatch.setattr(runpp, "FEW", 1)
    assert sum(compare_the_checkers(case.net) for seed in range(4) if (case := random_case(seed))) > 10


def test_many_steps_are_confirmed_at_once(lines_out):
    optimiser = build_optimiser(net := ladder(), wind(net), contingencies="lines")
    states = [read_state(net) | {("sgen", "scaling"): np.full(6, share)} for share in np.linspace(0.5, 1, 5)]
    runs = [optimiser.run(state, Options()) for state in states]
    runs[1].state["load", "p_mw"] = np.full(6, 9.0)  # which its set points were not made for
    lines_out.clear()
    confirmations = check.confirm_all(optimiser, runs)
    assert [each.objection is None for each in confirmations] == [True, False, True, True, True]
    assert confirmations[-1].outages == 12
    assert len(lines_out) <= 3
    ours = optimiser.model.watchlist.values(runs[-1].after.quantities)
    np.testing.assert_allclose(confirmations[-1].values, ours, atol=1e-5)


def test_a_bus_that_is_dead_on_one_side_alone_is_a_disagreement():
    watchlist = build_optimiser(net := doubled(), wind(net)).model.watchlist
    ours = runpp.measure(net, [], watchlist)
    theirs = np.where(np.arange(len(ours)) == 2, np.nan, ours)
    assert "bus 2 is dead by runpp" in comparison.disagreement(watchlist, ours, theirs)
    assert "dead in the model" in comparison.disagreement(watchlist, theirs, ours)
    assert "bus 2 is dead" in check._objection(watchlist.lifted(ours > 0), ours, theirs)


@pytest.mark.parametrize("element", ["trafo3w", "xward"])
def test_the_second_start_takes_a_net_with_auxiliary_buses(element):
    net = feeder()
    net.line.loc[1, "x_ohm_per_km"] = 0.0  # runpp's own start divides by it
    if element == "xward":
        pp.create_xward(net, 1, 0.1, 0.0, 0.0, 0.0, 1.0, 40.0, 1.02)
    else:
        pp.create_transformer3w(
            net, 0, *(pp.create_bus(net, kv) for kv in (20, 10)), "63/25/38 MVA 110/20/10 kV"
        )
    result = gridstep.solve(net, wind(net))
    assert result.status == "solved"
    assert any("from the answer's voltages" in note for note in result.notes)
