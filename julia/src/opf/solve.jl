# What Python calls. Each model is built once, kept under a handle, and changed in place for each solve.

const OPF_OPTIONS = (
    "tol" => 1e-9, "acceptable_tol" => 1e-7, "max_iter" => 500, "mu_strategy" => "adaptive",
    "bound_relax_factor" => 0.0, "obj_scaling_factor" => 10.0,
)
# Newton's method finishes what Ipopt finds, and a flow that has no solution must not take long.
const POWER_FLOW_OPTIONS = ("tol" => 1e-6, "max_iter" => 60)

struct Problem
    engine::Engine
    pm::Model
end

function new_relaxed_opf(engine::Engine, json::String, level_slots::Vector{Int})
    build = pm -> build_relaxed_opf(pm, engine.grid, level_slots)
    return Problem(engine, instantiate(build, json, OPF_OPTIONS...))
end

function new_power_flow(engine::Engine, json::String)
    return Problem(engine, instantiate(pm -> build_power_flow(pm, engine.grid), json, POWER_FLOW_OPTIONS...))
end

"Solve, and read the point at once: any later change to the model voids it. Returns Ipopt's own status."
function optimise!(pm::Model, setting::Vector{Float64}, voltages::Vector{ComplexF64})
    JuMP.optimize!(pm.model)
    found(variable) = JuMP.result_count(pm.model) > 0 ? JuMP.value(variable) : NaN
    for (k, x) in enumerate(var(pm, :x))
        setting[k] = found(x)
    end
    for i in eachindex(voltages)
        va = found(var(pm, :va, i))
        voltages[i] = isfinite(va) ? found(var(pm, :vm, i)) * cis(va) : NaN
    end
    return JuMP.raw_status(pm.model)
end

"`setting` and `voltages` are the start, and become the result. `levels` is `[slot, control]`."
function relax!(problem::Problem, setting, voltages, lower, upper, levels, weight, rest, polynomial)
    pm, grid, point = problem.pm, problem.engine.grid, GridStep.loaded(problem.engine)
    check_size("setting", setting, (grid.control_count,))
    set_point!(pm, point)
    set_voltages!(pm, grid, point, voltages; limited = true)
    for k in 1:grid.control_count
        set_candidates!(pm, k, lower[k], upper[k], levels[:, k], setting[k])
        set_movement!(pm, k, lower[k], upper[k], rest[k], weight[k], setting[k])
    end
    set_objective!(pm, weight, polynomial)
    complete_start!(pm, grid, point)
    return optimise!(pm, setting, voltages)
end

"""
1 pu everywhere, at the angles that the phase shifts give on the way from a slack. Newton's method has
already failed from the grid's own start, so Ipopt gets one that owes nothing to it.
"""
function flat_start(grid::Grid, point::Points)
    angles = [kind == SLACK ? angle(point.v_set[i]) : NaN for (i, kind) in enumerate(grid.bus_kind)]
    spreading = true
    while spreading
        spreading = false
        for branch in grid.branches
            (from, to), (_, _, y_tf, y_tt) = branch.ends, branch.admittance
            isnan(angles[from]) == isnan(angles[to]) && continue
            shift, spreading = angle(-complex(y_tf * conj(y_tt))), true
            isnan(angles[to]) ? (angles[to] = angles[from] + shift) : (angles[from] = angles[to] - shift)
        end
    end
    return ComplexF64[isnan(va) ? 1 : cis(va) for va in angles]
end

"`voltages` take the result."
function power_flow!(problem::Problem, voltages, setting, demand, generation, v_set, gain)
    pm, grid = problem.pm, problem.engine.grid
    point = GridStep.check_points(grid, Points(demand, generation, v_set, gain), 1)
    set_point!(pm, point)
    set_voltages!(pm, grid, point, flat_start(grid, point); limited = false)
    hold!(pm, :x, setting)
    complete_start!(pm, grid, point)
    return optimise!(pm, copy(setting), voltages)
end

for builder in (:new_relaxed_opf, :new_power_flow)
    @eval $builder(engine::Int, arguments...) = GridStep.keep!($builder(GridStep.kept(engine), arguments...))
end
for operation in (:relax!, :power_flow!)
    @eval $operation(handle::Int, arguments...) = $operation(GridStep.kept(handle)::Problem, arguments...)
end
