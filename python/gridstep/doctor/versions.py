"""The versions of what gridstep runs on."""

import platform
from contextlib import suppress
from importlib import metadata

from gridstep.errors import EngineError
from gridstep.physics.julia.calls import call
from gridstep.physics.julia.extension import load_extension
from gridstep_bridge import runtime

_PACKAGES = (
    "gridstep",
    "pandapower",
    "simbench",
    "numpy",
    "scipy",
    "pandas",
    "numba",
    "casadi",
    "highspy",
    "juliacall",
)


def python_versions() -> dict[str, str | None]:
    """None for a package that pip does not know of."""
    versions: dict[str, str | None] = {"Python": platform.python_version(), **dict.fromkeys(_PACKAGES)}
    for name in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions


def julia_versions() -> dict[str, str | None]:
    """Starts Julia. Empty if that fails, which the engine's checks report with the reason."""
    if runtime.missing():
        return {}
    try:
        lines = call("versions").splitlines()
    except EngineError:
        return {}
    versions = {name: version or None for name, _, version in (line.partition(" ") for line in lines)}
    versions["Julia's Ipopt"] = None
    with suppress(EngineError):
        load_extension()
        versions["Julia's Ipopt"] = call("ipopt_version")
    return versions
