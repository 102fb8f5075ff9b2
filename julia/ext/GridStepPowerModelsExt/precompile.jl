# A run through the engine's problems while the extension precompiles, so that no process has to compile them.

function exercise_problems()
    engine, point = GridStep.sample_engine()
    setting, levels = [1.0, 0.0, 0.0, 1.0], [0.0 -1.0 NaN NaN; 0.5 1.0 NaN NaN; 1.0 NaN NaN NaN]
    costs, rows = (fill(0.1, 4, 4), [0], [0.5], [1.0]), quantity_count(GridStep.kept(engine).grid)
    for (lower, upper) in ((-2.0, 2.0), (0.1, 0.1))  # every quantity breaks the second
        opf = Base.invokelatest(
            new_relaxed_opf, engine, [3, 2, 0, 0], fill(lower, rows), fill(upper, rows),
            1, [0 0; 0 2], ones(2),
        )
        for _ in 1:2
            Base.invokelatest(
                relax!, opf, copy(setting), ones(ComplexF64, 4), Inf, [0.0, -1.0, -1.0, 0.99], ones(4),
                levels, [-9.0], [9.0], setting, ones(4), ones(4), costs..., costs...,
            )
        end
        GridStep.release!(opf)
    end
    flow = Base.invokelatest(new_power_flow, engine)
    Base.invokelatest(power_flow!, flow, ones(ComplexF64, 4), setting, point...)
    foreach(GridStep.release!, (engine, flow))
end

PrecompileTools.@compile_workload exercise_problems()
