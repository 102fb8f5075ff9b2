"""SimBench grids by their codes."""

import difflib
import re

from pandapower import pandapowerNet

from gridstep.errors import InputError
from gridstep.io.cache import cache_file, read_cached, write_cached

_CODE = re.compile(r"\d+-[A-Za-z_]+-\w+-[\w.]*-\d+-(no_)?sw")


def simbench_net(code: str, time_step: int | None = None) -> pandapowerNet:
    """The net of a code, from the cache if it can be. Its profiles hold at least the row `time_step`."""
    if _CODE.fullmatch(code) and (net := read_cached(cache_file(code), time_step)) is not None:
        return net

    import simbench  # slow, and not needed on a cache hit

    codes = simbench.collect_all_simbench_codes()
    if code not in codes:
        by_lower_case = {known.lower(): known for known in codes}
        near = [by_lower_case[match] for match in difflib.get_close_matches(code.lower(), by_lower_case)]
        hint = f"did you mean {' or '.join(near)}?" if near else "a code looks like 1-HV-urban--1-no_sw"
        raise InputError(f"{code!r} is neither a file nor a SimBench code; {hint}")
    net = simbench.get_simbench_net(code)
    write_cached(cache_file(code), net)
    return net
