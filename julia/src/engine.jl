# The operations of gridstep/physics/protocol.py that need no optimiser. Python knows an engine by its handle.

mutable struct Engine
    grid::Grid
    works::Vector{Workspace}  # one for each thread that has had a share of a batch
    start::Vector{Scalar}  # the last sound solution
    network_start::Vector{Scalar}
    point::Union{Nothing,Points}
end

Engine(grid::Grid) = Engine(grid, [Workspace(grid)], copy(grid.v_start), copy(grid.v_start), nothing)

function loaded(engine::Engine)
    engine.point === nothing && error("no operating point is loaded")
    return engine.point::Points
end

"Start the power flows from these voltages, and judge by them whether a solution is sound."
function start_from!(engine::Engine, voltages::Vector{Scalar})
    copyto!(engine.start, copyto!(engine.grid.v_start, voltages))
    return nothing
end

"Take new injections, and forget what was solved before."
function load!(engine::Engine, demand, generation, v_set, gain)
    point = Points(copy(demand), copy(generation), copy(v_set), copy(gain))
    engine.point = check_points(engine.grid, point, 1)
    return start_from!(engine, engine.network_start)
end

"Solve the first column that converges by Newton, and the rest from it. Returns how many diverged."
function power_flows!(engine::Engine, out::Matrix{Float64}, settings::Matrix{Float64}, points::Points)
    batch, work, count = Batch(engine.grid, points, settings, out), engine.works[1], size(settings, 2)
    for column in 1:count
        solve_column!(work, batch, column, engine.start) || continue
        copyto!(engine.start, is_sound(work.single.v, engine.grid) ? work.single.v : engine.grid.v_start)
        column < count && solve_rest!(engine.works, batch, column+1:count)
        break
    end
    return diverged_count(out)
end

power_flows!(engine::Engine, out, settings) = power_flows!(engine, out, settings, loaded(engine))
function power_flows!(engine::Engine, out, settings, demand, generation, v_set, gain)
    return power_flows!(engine, out, settings, Points(demand, generation, v_set, gain))
end

diverged_count(out::Matrix{Float64}) = count(column -> isnan(out[1, column]), 1:size(out, 2))

"Whether the power flow converged. Its state stays in the first workspace."
function power_flow!(engine::Engine, quantities::Vector{Float64}, setting::Vector{Float64})
    return power_flows!(engine, reshape(quantities, :, 1), reshape(setting, :, 1)) == 0
end

"Newton's method from these voltages alone, wherever it ends: for a solution that Ipopt has found."
function polish!(engine::Engine, quantities, voltages, setting, demand, generation, v_set, gain)
    grid, work = engine.grid, engine.works[1]
    points = Points(demand, generation, v_set, gain)
    batch = Batch(grid, points, reshape(setting, :, 1), reshape(quantities, :, 1))
    check_size("voltages", voltages, size(grid.v_start))
    prepare!(work.single, grid, points, batch.settings, 1:1)
    newton!(work.single, work.lu, grid, Scalar[Phasor(v) for v in voltages]) || return false
    copyto!(quantities, find_quantities!(work.quantities, work.single, grid))
    is_sound(work.single.v, grid) && copyto!(engine.start, work.single.v)
    return true
end

"The sensitivities of these quantities, counted from 0, in the single power flow that was solved last."
function gradient!(engine::Engine, gradient::Matrix{Float64}, rows::Vector{Int})
    grid = engine.grid
    find_gradient!(gradient, checked.(rows, quantity_count(grid)), engine.works[1], grid, loaded(engine))
    return nothing
end

function linearise!(engine::Engine, quantities, gradient, rows, setting)
    power_flow!(engine, quantities, setting) || return false
    gradient!(engine, gradient, rows)
    return true
end

"The voltages of the single power flow that was solved last."
function voltages!(engine::Engine, voltages::Vector{ComplexF64})
    check_size("voltages", voltages, size(engine.start))
    map!(complex, voltages, engine.works[1].single.v)
    return nothing
end

"""
The quantities after each outage; returns how many diverged. `branches` and `dead_buses` have a column
(outage, index) for each of them, counted from 0.
"""
function outage_flows!(engine::Engine, out::Matrix{Float64}, setting, branches, dead_buses)
    grid, work, point = engine.grid, engine.works[1], loaded(engine)
    check_size("out", out, (quantity_count(grid), size(out, 2)))
    power_flow!(engine, zeros(quantity_count(grid)), setting)
    branch_lists, bus_lists = by_outage(branches, size(out, 2)), by_outage(dead_buses, size(out, 2))
    for outage in 1:size(out, 2)
        after = after_outage(grid, branch_lists[outage], bus_lists[outage])
        prepare!(work.single, after, point, reshape(setting, :, 1), 1:1)
        for bus in bus_lists[outage]
            work.single.v_set[bus] = engine.start[bus]
        end
        solve_single!(work, after, engine.start)
        copyto!(out, (outage - 1) * size(out, 1) + 1, work.quantities)
    end
    return diverged_count(out)
end

function by_outage(pairs::Matrix{Int}, outage_count::Int)
    lists = [Int[] for _ in 1:outage_count]
    for k in 1:size(pairs, 2)
        push!(lists[pairs[1, k]+1], pairs[2, k] + 1)
    end
    return lists
end

new_engine(arrays...) = keep!(Engine(read_grid(arrays...)))

for operation in (
    :load!, :power_flows!, :power_flow!, :polish!, :gradient!, :linearise!, :voltages!, :outage_flows!,
)
    @eval $operation(handle::Int, arguments...) = $operation(kept(handle)::Engine, arguments...)
end
