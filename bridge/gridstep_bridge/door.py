"""The one C function through which Python enters the Julia package. julia/src/bridge.jl is its other side."""

import ctypes
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from gridstep_bridge.arguments import Argument, describe
from gridstep_bridge.errors import JuliaFailure

_NOTHING, _BOOL, _INTEGER, _FLOAT, _TEXT, _FAILURE = range(6)
_Dispatch = ctypes.PYFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, ctypes.c_void_p)


def _loading(package: Path, address: ctypes.c_int64) -> str:
    """Julia code that loads the package, leaves the user's Main alone, and writes the function's address.

    juliapkg has installed the package, unless the user has given juliacall a project of their own.
    """
    folder = "".join(f"\\x{byte:02x}" for byte in os.fsencode(package))
    return f"""let home = Module()
        Base.identify_package("GridStep") === nothing && push!(LOAD_PATH, "{folder}")
        Core.eval(home, :(import GridStep))
        address = Core.eval(home, :(GridStep.dispatch_address()))
        unsafe_store!(Ptr{{Int}}({ctypes.addressof(address)}), address)
        nothing
    end"""


class Door:
    def __init__(self, juliacall: Any, package: Path) -> None:
        address = ctypes.c_int64()
        code = _loading(package, address)
        if library := juliacall.CONFIG.get("lib"):  # there is none if Julia has started Python
            ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_char_p)(("jl_eval_string", library))(code.encode())
        if not address.value:  # `seval` takes seconds to compile, but it raises Julia's error
            juliacall.Main.seval(code)
        self._dispatch = _Dispatch(address.value)

    def call(self, arguments: Sequence[Argument]) -> Any:
        table, _lent = describe(arguments)
        reply = (ctypes.c_int64 * 2)()
        kind = self._dispatch(table.buffer_info()[0], reply)
        if kind == _NOTHING:
            return None
        if kind in (_BOOL, _INTEGER):
            return bool(reply[0]) if kind == _BOOL else reply[0]
        if kind == _FLOAT:
            return ctypes.c_double.from_buffer(reply).value
        text = ctypes.string_at(reply[0], reply[1]).decode(errors="replace")
        if kind == _FAILURE:
            raise JuliaFailure(f"Julia failed in {arguments[0]}: {text}")
        return text
