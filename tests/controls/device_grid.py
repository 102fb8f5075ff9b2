"""A grid with one of each device, for tests that need no power flow."""

import copy
from functools import cache

import pandapower as pp


def device_grid():
    return copy.deepcopy(_build())


@cache
def _build():
    net = pp.create_empty_network()
    hv, mv, lv = (pp.create_bus(net, vn_kv) for vn_kv in (110, 20, 10))
    pp.create_sgen(net, mv, 8, sn_mva=10, name="Mühle", type="Wind_MV", index=7)
    pp.create_sgen(net, mv, 3, max_p_mw=4, name="twin", type="PV", index=3)
    pp.create_sgen(net, mv, 1, name="twin", type="PV", index=12)
    pp.create_gen(net, hv, 0, slack=True)
    pp.create_gen(net, mv, 5, max_p_mw=6)
    pp.create_load(net, mv, 2, name="NA")
    pp.create_storage(net, mv, 1, 4, name=101)
    pp.create_transformer(net, hv, mv, "40 MVA 110/20 kV")
    pp.create_transformer3w(net, hv, mv, lv, "63/25/38 MVA 110/20/10 kV")
    pp.create_shunt(net, mv, -1, step=1, max_step=3)
    return net
