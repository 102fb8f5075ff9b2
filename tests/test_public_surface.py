"""What programs may rely on. Names can be added here, never removed."""

import gridstep

PUBLIC = {
    *("EngineError", "InputError", "Result", "SeriesResult", "Solver"),
    *("load_grid", "minimize_cost", "open_series", "solve", "solve_series", "write_report"),
    "hosting_capacity",
}


def test_every_public_name_loads():
    assert set(gridstep.__all__) == PUBLIC
    assert {getattr(gridstep, name).__name__ for name in PUBLIC} == PUBLIC
