"The AC equations of a grid with its controls. With the controls held, this is the power flow."
function build_power_flow(pm::Model, grid::Grid)
    PowerModels.variable_bus_voltage(pm; bounded = false, report = false)
    PowerModels.variable_gen_power(pm; bounded = false, report = false)
    variable_operating_point(pm, grid)
    variable_control(pm, grid)

    expression_withdrawal(pm, grid)
    var(pm)[:p], var(pm)[:q] = Dict{NTuple{3,Int},QuadExpr}(), Dict{NTuple{3,Int},QuadExpr}()
    pm.ext[:bus_arcs] = [NTuple{3,Int}[] for _ in 1:bus_count(grid)]
    for k in eachindex(grid.branches), side in 1:2
        expression_end_power(pm, grid, k, side)
    end

    for i in 1:bus_count(grid)
        constraint_power_balance(pm, grid, i)
        constraint_held_voltage(pm, grid, i)
    end
end

"""
Problem (8) of Heid et al. for an engine: the AC-OPF in which each stepwise control is a mixture of its
levels. Each solve sets the objective, and adds the limits that it needs.
"""
function GridStep.build_relaxed_opf(pm::Model, grid::Grid, level_slots::Vector{Int}, couplings...)
    build_power_flow(pm, grid)
    variable_control_level(pm, level_slots)
    variable_control_movement(pm, grid)

    for k in 1:grid.control_count
        constraint_control_level(pm, k)
        constraint_control_movement(pm, k)
    end
    constraint_couplings(pm, couplings...)
end

"PowerModels' buses, with a generator at each that holds its voltage. All numbers come from the `Grid`."
function network_data(grid::Grid)
    tables = ("bus", "gen", "branch", "load", "shunt", "dcline", "storage", "switch")
    data = Dict{String,Any}(table => Dict{String,Any}() for table in tables)
    for (i, kind) in enumerate(grid.bus_kind)
        # PowerModels would warn of a second reference bus, and no constraint here reads the type.
        data["bus"][string(i)] = Dict{String,Any}("index" => i, "bus_type" => 1)
        kind in (PV, SLACK) || continue
        data["gen"][string(i)] = Dict{String,Any}("index" => i, "gen_bus" => i, "gen_status" => 1)
    end
    return data
end

function instantiate(build::Function, grid::Grid)
    jump_model = JuMP.direct_model(Ipopt.Optimizer())
    JuMP.set_string_names_on_creation(jump_model, false)
    set_options!(jump_model, COMMON_OPTIONS)
    return PowerModels.instantiate_model(network_data(grid), Model, build; jump_model)::Model
end
