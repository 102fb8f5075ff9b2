"The AC equations of a grid with its controls. With the controls held, this is the power flow."
function build_power_flow(pm::Model, grid::Grid)
    # Bounds change from solve to solve, and are set in updates.jl.
    PowerModels.variable_bus_voltage(pm; bounded = false)
    PowerModels.variable_gen_power(pm; bounded = false)
    PowerModels.variable_branch_power(pm; bounded = false)
    variable_operating_point(pm, grid)
    variable_control(pm, grid)
    expression_withdrawal(pm, grid)

    PowerModels.constraint_model_voltage(pm)
    for i in 1:bus_count(grid)
        constraint_power_balance(pm, i)
    end
    for k in eachindex(grid.branches)
        constraint_ohms(pm, grid, k)
    end
end

"Problem (8) of Heid et al.: the AC-OPF in which each stepwise control is a mixture of its levels."
function build_relaxed_opf(pm::Model, grid::Grid, level_slots::Vector{Int})
    build_power_flow(pm, grid)
    variable_control_level(pm, level_slots)
    variable_control_movement(pm, grid)

    for k in 1:grid.control_count
        constraint_control_level(pm, k)
        constraint_control_movement(pm, k)
    end
    for k in eachindex(grid.branches)
        constraint_loading_limits(pm, k)
        constraint_angle_limits(pm, k)
    end
end

"PowerModels cannot tell the two ends of a loop apart, so its to end gets a twin of the bus."
function open_loops!(data::Dict{String,Any})
    for branch in values(data["branch"])
        branch["f_bus"] == branch["t_bus"] || continue
        bus, twin = data["bus"][string(branch["f_bus"])], length(data["bus"]) + 1
        data["bus"][string(twin)] = merge(bus, Dict("index" => twin, "bus_i" => twin, "bus_type" => 1))
        push!(get!(bus, "twins", Int[]), twin)
        branch["t_bus"] = twin
    end
    return data
end

function instantiate(build::Function, json::String, options::Pair...)
    data = open_loops!(PowerModels.parse_json(IOBuffer(json); validate = false))
    pm = PowerModels.instantiate_model(data, Model, build)
    quiet = ("print_level" => 0, "sb" => "yes")
    JuMP.set_optimizer(pm.model, JuMP.optimizer_with_attributes(Ipopt.Optimizer, quiet..., options...))
    return pm
end
