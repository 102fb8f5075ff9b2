"""Run the benchmarks and put their tables into docs/benchmarks.md. Nothing else should be running."""

import argparse
import os
import re
from importlib import import_module
from pathlib import Path

PARTS = (
    "speed",
    "cold",
    "security",
    "curative",
    "redispatch",
    "switching",
    "scaling",
    "units",
    "compiling",
    "engines",
    "juniper",
    "sdp",
    "year",
    "plan",
    "operation",
    "forecasts",
    "regulators",
    "hosting",
)
_SHORT = {"speed": {"count": 8}, "year": {"methods": ("auto",)}}
_PAGE = Path(__file__).parent.parent / "docs" / "benchmarks.md"


def _publish(part: str, table: str) -> None:
    between = re.compile(rf"(<!-- {part} -->\n).*?(<!-- end -->)", re.DOTALL)
    page, found = between.subn(lambda match: f"{match[1]}{table}\n{match[2]}", _PAGE.read_text("utf-8"))
    if not found:
        raise SystemExit(f"{_PAGE} has no place for the table of {part}")
    _PAGE.write_text(page, "utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}; default: all")
    parser.add_argument("--print-only", action="store_true", help="leave the docs as they are")
    parser.add_argument("--short", action="store_true", help="speed: 8 time steps; year: auto alone")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(sorted(unknown))}")
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "JULIA_NUM_THREADS"):
        os.environ[variable] = "1"  # before NumPy loads
    for part in arguments.parts or PARTS:
        table = import_module(f"benchmarks.{part}").run(**_SHORT.get(part, {}) if arguments.short else {})
        print(f"\n## {part}\n\n{table or 'Skipped: it needs Julia or its packages.'}", flush=True)
        if table and not arguments.print_only:
            _publish(part, table)


if __name__ == "__main__":
    main()
