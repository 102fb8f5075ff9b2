# What Python calls. Each model is built once, kept under a handle, and changed in place for each solve.

const LEAST_VM_PU = 0.1
const LIMIT_TOLERANCE = 1e-9
const SCREENED_SOLVES = 7

mutable struct Problem
    const engine::Engine
    const pm::Model
    const flow::GridStep.Flow{Float64}  # where a solve starts or has ended
    const observed::Dict{Int,Observed}  # by quantity
    const lower::Vector{Float64}  # the limits of the quantities
    const upper::Vector{Float64}
    point::Union{Nothing,Points}  # that the model holds
    has_multipliers::Bool  # of an optimum at this point
end

function Problem(build::Function, engine::Engine, lower = Float64[], upper = Float64[])
    pm, flow = instantiate(build, engine.grid), GridStep.Flow{Float64}(engine.grid)
    return Problem(engine, pm, flow, Dict{Int,Observed}(), lower, upper, nothing, false)
end

"`lower` and `upper` limit the quantities. `couplings` are the arguments of `constraint_couplings`."
function new_relaxed_opf(engine::Engine, level_slots, lower, upper, couplings...)
    grid, lower, upper = engine.grid, copy(lower), copy(upper)
    check_size("level_slots", level_slots, (grid.control_count,))
    foreach(limits -> check_size("limits", limits, (quantity_count(grid),)), (lower, upper))
    controlled = first.(grid.controlled_voltages)
    for (i, kind) in enumerate(grid.bus_kind)
        can_move = kind == PQ || i in controlled
        lower[i], upper[i] = can_move ? (max(lower[i], LEAST_VM_PU), upper[i]) : (-Inf, Inf)
    end
    build(pm) = GridStep.build_relaxed_opf(pm, grid, level_slots, couplings...)
    return Problem(build, engine, lower, upper)
end

new_power_flow(engine::Engine) = Problem(pm -> build_power_flow(pm, engine.grid), engine)

function set_point!(problem::Problem, point::Points)
    problem.point === point && return
    set_point!(problem.pm, problem.engine.grid, point)
    problem.point, problem.has_multipliers = point, false
end

function set_flow!(problem::Problem, setting::Vector{Float64}, voltages::Vector{ComplexF64})
    flow, grid = problem.flow, problem.engine.grid
    check_size("setting", setting, (grid.control_count,))
    check_size("voltages", voltages, (bus_count(grid),))
    GridStep.prepare!(flow, grid, problem.point::Points, reshape(setting, :, 1), 1:1)
    map!(GridStep.Phasor, flow.v, voltages)
    return flow
end

"The quantities that lie beyond their limits at these voltages."
function broken_limits(problem::Problem, setting::Vector{Float64}, voltages::Vector{ComplexF64})
    grid, flow = problem.engine.grid, set_flow!(problem, setting, voltages)
    values = GridStep.find_quantities!(zeros(quantity_count(grid)), flow, grid)
    return findall(@. (values < problem.lower - LIMIT_TOLERANCE) | (values > problem.upper + LIMIT_TOLERANCE))
end

"Solve from this setting and these voltages, which become the result. Returns Ipopt's own status."
function optimise!(problem::Problem, setting::Vector{Float64}, voltages::Vector{ComplexF64}, options::Options)
    pm = problem.pm
    set_start!(pm, problem.engine.grid, set_flow!(problem, setting, voltages))
    status = run_ipopt!(pm.model, options)
    problem.has_multipliers |= status in CONVERGED
    map!(JuMP.value, setting, variables(pm, :x))
    for i in eachindex(voltages)
        voltages[i] = complex(map(JuMP.value, voltage(pm, i))...)
    end
    return status
end

function observe!(problem::Problem, row::Int)
    return get!(problem.observed, row) do
        observed = observe(problem.pm, problem.engine.grid, row)
        limit!(observed, problem.lower[row], problem.upper[row])
        observed
    end
end

"Put the limits of these quantities into the model. Returns whether any was new."
function enforce!(problem::Problem, rows::Vector{Int})
    before = length(problem.observed)
    foreach(row -> observe!(problem, row), rows)
    return length(problem.observed) > before
end

"""
Constraint generation: solve with the limits that have been broken so far, until the optimum breaks no other.
It is then an optimum under all limits. Where that does not settle, one careful solve gets them all.
"""
function optimise_within_limits!(problem::Problem, setting, voltages, seconds::Float64)
    start, deadline = (copy(setting), copy(voltages)), time() + seconds
    function in_time!(options::Options)
        JuMP.set_attribute(problem.pm.model, "max_wall_time", clamp(deadline - time(), 1e-9, UNBOUNDED))
        return optimise!(problem, setting, voltages, options)
    end
    enforce!(problem, broken_limits(problem, start...))
    options = problem.has_multipliers ? WARM_OPTIONS : COLD_OPTIONS
    for _ in 1:SCREENED_SOLVES
        status = in_time!(options)
        status == OUT_OF_TIME && return status
        status == INFEASIBLE && options === COLD_OPTIONS && return status
        if status in CONVERGED
            enforce!(problem, broken_limits(problem, setting, voltages)) || return status
            options = WARM_OPTIONS
        else
            foreach(copyto!, (setting, voltages), start)
            options === COLD_OPTIONS && break
            options = COLD_OPTIONS
        end
    end
    enforce!(problem, findall(@. isfinite(problem.lower) | isfinite(problem.upper)))
    foreach(copyto!, (setting, voltages), start)
    return in_time!(CAREFUL_OPTIONS)
end

"""
`setting` is the start, and becomes the result. `levels` is `[slot, control]`. `curves` are the fields of two
`Costs`: those of the controls and those of the readings.
"""
function relax!(
    problem::Problem, setting, voltages, seconds, lower, upper, levels, coupled_lower, coupled_upper,
    rest, up, down, curves...,
)
    pm, engine, grid = problem.pm, problem.engine, problem.engine.grid
    solved = GridStep.power_flow!(engine, zeros(quantity_count(grid)), setting)
    check_size("voltages", voltages, (bus_count(grid),))
    map!(complex, voltages, solved ? engine.works[1].single.v : grid.v_start)
    set_point!(problem, GridStep.loaded(engine))
    for k in 1:grid.control_count
        set_candidates!(pm, k, lower[k], upper[k], levels[:, k], setting[k])
        set_movement!(pm, k, lower[k], upper[k], rest[k], up[k] > 0, setting[k])
    end
    set_couplings!(pm, coupled_lower, coupled_upper)
    set_objective!(pm, up, down, Costs(curves[1:4]...), Costs(curves[5:8]...)) do meter
        observe!(problem, GridStep.reading_row(grid, meter)).variable
    end
    status = optimise_within_limits!(problem, setting, voltages, seconds)
    status in CONVERGED && GridStep.start_from!(engine, GridStep.Phasor.(voltages))
    return status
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
    grid = problem.engine.grid
    point = Points(copy(demand), copy(generation), copy(v_set), copy(gain))
    set_point!(problem, GridStep.check_points(grid, point, 1))
    hold!(variables(problem.pm, :x), setting)
    copyto!(voltages, flat_start(grid, point))
    return optimise!(problem, copy(setting), voltages, POWER_FLOW_OPTIONS)
end

for builder in (:new_relaxed_opf, :new_power_flow)
    @eval $builder(engine::Int, arguments...) = GridStep.keep!($builder(GridStep.kept(engine), arguments...))
end
for operation in (:relax!, :power_flow!)
    @eval $operation(handle::Int, arguments...) = $operation(GridStep.kept(handle)::Problem, arguments...)
end
