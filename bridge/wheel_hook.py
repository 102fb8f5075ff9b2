"""Puts the Julia package into the wheel. An editable install uses the checkout's own."""

import json
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

_SHIPPED = ("Project.toml", "src", "ext", "test")


class JuliaPackageHook(BuildHookInterface):  # type: ignore[type-arg]
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self._folder = TemporaryDirectory()
        if version == "editable":
            return
        root, request_file = Path(self.root), Path(self._folder.name, "juliapkg.json")
        request = json.loads((root / "bridge/gridstep_bridge/juliapkg.json").read_text("utf-8"))
        request["packages"]["GridStep"]["path"] = "julia"
        request_file.write_text(json.dumps(request, indent=2), "utf-8")
        files = {root / "julia" / name: f"julia/{name}" for name in _SHIPPED} | {
            request_file: "juliapkg.json"
        }
        build_data["force_include"] |= {str(path): f"gridstep_bridge/{name}" for path, name in files.items()}

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._folder.cleanup()
