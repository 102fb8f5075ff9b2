"""The two engines side by side, cold and warm."""

from importlib.util import find_spec

import gridstep
from benchmarks.common import (
    congested_steps,
    duration,
    geometric_mean,
    in_child,
    markdown,
    timed,
    urban,
    wind,
)
from benchmarks.speed import BATCH, STEPS, batch_run, kept_solver_runs

_SECONDS = 1800


def measure(engine: str, steps: list[int]) -> dict[str, float]:
    nets = [urban(step) for step in steps]

    def warm(count: int, method: str, **options: str) -> float:
        return geometric_mean(
            s for s, _ in kept_solver_runs(nets[: count + 1], method, engine=engine, **options)
        )

    return {
        "cold: first `auto`, with start-up": timed(gridstep.solve, nets[0], wind(nets[0]), "auto", engine)[0],
        "then the first relaxation by Ipopt": timed(
            gridstep.solve, nets[0], wind(nets[0]), "two-step", engine, relaxation="ipopt"
        )[0],
        "warm: batched power flow, per flow": geometric_mean(
            batch_run(n, engine)[0] / BATCH for n in nets[1:]
        ),
        "warm: `auto`": warm(STEPS, "auto"),
        "warm: `exact`": warm(STEPS, "exact"),
        "warm: `two-step`, by Ipopt": warm(STEPS, "two-step", relaxation="ipopt"),
        "warm: `deflation`, by Ipopt": warm(STEPS // 4, "deflation", relaxation="ipopt"),
    }


def run() -> str | None:
    if find_spec("juliacall") is None:
        return None
    steps = congested_steps(STEPS + 1)
    embedded, julia = (in_child(_SECONDS, measure, engine, steps) for engine in ("embedded", "julia"))
    if embedded is None or julia is None:
        raise RuntimeError("an engine crashed or ran out of time")
    rows = [
        (name, duration(s), duration(julia[name]), f"{julia[name] / s:.2f}") for name, s in embedded.items()
    ]
    return markdown(("", "embedded", "Julia", "Julia over embedded"), rows)
