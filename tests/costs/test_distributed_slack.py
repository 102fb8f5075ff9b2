"""A dispatch whose sources share what an outage changes."""

import pandapower as pp
import pandapower.networks as pn
import pytest
from scipy.optimize import minimize

import gridstep
from grids import applied, run_power_flow, within_limits

OUTAGES = [("line", 5), ("line", 7)]


@pytest.mark.long
def test_the_cost_is_that_of_a_search_over_runpp():
    net = pn.case9()
    net.gen["slack_weight"], net.line["max_loading_percent"] = 1.0, 75.0
    net.bus.loc[:2, ["min_vm_pu", "max_vm_pu"]] = 1.0
    pp.set_user_pf_options(net, distributed_slack=True)
    result = gridstep.minimize_cost(net, contingencies=OUTAGES)
    assert result.status == "solved"
    trial = applied(net, result)
    assert within_limits(trial, OUTAGES)

    def cost(scheduled_mw):
        trial.gen["p_mw"] = scheduled_mw
        run_power_flow(trial)
        p_mw = [trial[f"res_{row.et}"].p_mw[row.element] for row in net.poly_cost.itertuples()]
        terms = net.poly_cost
        return (terms.cp0_eur + terms.cp1_eur_per_mw * p_mw + terms.cp2_eur_per_mw2 * p_mw * p_mw).sum()

    def room(scheduled_mw):
        trial.gen["p_mw"], found = scheduled_mw, []
        for _, line in OUTAGES:
            trial.line["in_service"] = trial.line.index != line
            run_power_flow(trial)
            found += [*(75.0 - trial.res_line.loading_percent.fillna(0))]
        trial.line["in_service"] = True
        return found

    best = minimize(cost, [0.0, 0.0], constraints={"type": "ineq", "fun": room}, options={"eps": 1e-3})
    assert result.cost == pytest.approx(best.fun, rel=1e-4)
    assert result.cost > gridstep.minimize_cost(net).cost + 1
