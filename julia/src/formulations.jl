"""
A file from `gridstep export` under PowerModels' formulations: its usual OPF, plus the fixed power
factors and the current limits that the file holds in extra keys.

This file needs nothing else of GridStep, so it can be included on its own.
"""
module Formulations

import Ipopt
import JuMP
import PowerModels
using PowerModels: ref, var

const PM = PowerModels

const MODELS = Dict(
    "ACP" => PM.ACPPowerModel,
    "ACR" => PM.ACRPowerModel,
    "SOC" => PM.SOCWRPowerModel,
    "QC" => PM.QCRMPowerModel,
    "LPAC" => PM.LPACCPowerModel,
    "DC" => PM.DCPPowerModel,
)

voltage_squared(pm::PM.AbstractACPModel, bus) = var(pm, :vm, bus)^2
voltage_squared(pm::PM.AbstractACRModel, bus) = var(pm, :vr, bus)^2 + var(pm, :vi, bus)^2
voltage_squared(pm::PM.AbstractWModels, bus) = var(pm, :w, bus)
voltage_squared(pm::PM.AbstractLPACModel, bus) = 1 + 2 * var(pm, :phi, bus)

"`|S| <= limit` or `|S| <= limit * vm`. PowerModels' own current limit serves both ends, and LPAC has none."
function constraint_end_limit(pm::PM.AbstractPowerModel, arc, limit, limits_power)
    p, q = var(pm, :p, arc), var(pm, :q, arc)
    allowed = limits_power ? 1.0 : voltage_squared(pm, arc[2])
    JuMP.@constraint(pm.model, (p^2 + q^2) / limit^2 <= allowed)
end

function constraint_end_limit(pm::PM.AbstractConicModels, arc, limit, limits_power)
    p, q = var(pm, :p, arc), var(pm, :q, arc)
    allowed = limits_power ? 1.0 : voltage_squared(pm, arc[2])
    JuMP.@constraint(pm.model, [allowed, 0.5, p / limit, q / limit] in JuMP.RotatedSecondOrderCone())
end

function constraint_end_limit(pm::PM.AbstractActivePowerModel, arc, limit, limits_power)
    p = var(pm, :p)[arc]
    JuMP.@constraint(pm.model, p <= limit)
    JuMP.@constraint(pm.model, p >= -limit)
end

function constraint_power_factor(pm::PM.AbstractPowerModel, i, q_per_p)
    pg, qg = var(pm, :pg, i), var(pm, :qg, i)
    # The bounds on qg repeat those on pg, and would bind together with them.
    JuMP.has_lower_bound(qg) && JuMP.delete_lower_bound(qg)
    JuMP.has_upper_bound(qg) && JuMP.delete_upper_bound(qg)
    JuMP.@constraint(pm.model, qg == q_per_p * pg)
end

constraint_power_factor(pm::PM.AbstractActivePowerModel, i, q_per_p) = nothing

function build_exported(pm::PM.AbstractPowerModel)
    pm isa PM.AbstractBFModel ? PM.build_opf_bf(pm) : PM.build_opf(pm)
    for (i, gen) in ref(pm, :gen)
        haskey(gen, "q_per_p") && constraint_power_factor(pm, i, gen["q_per_p"])
    end
    for (i, branch) in ref(pm, :branch)
        haskey(branch, "rate_a") && continue
        from, to = branch["f_bus"], branch["t_bus"]
        for (key, arc) in (("limit_fr", (i, from, to)), ("limit_to", (i, to, from)))
            haskey(branch, key) && constraint_end_limit(pm, arc, branch[key], branch["limits_power"])
        end
    end
end

"The same with a weight for each level of each stepwise unit, which is binary or relaxed."
function build_with_levels(pm::PM.AbstractPowerModel; binary::Bool)
    build_exported(pm)
    weights = var(pm)[:level_weights] = Dict{Int,Vector{JuMP.VariableRef}}()
    for (i, gen) in ref(pm, :gen)
        haskey(gen, "pg_levels") || continue
        levels = Vector{Float64}(gen["pg_levels"])
        a = JuMP.@variable(pm.model, [1:length(levels)], lower_bound = 0, upper_bound = 1, binary = binary)
        JuMP.@constraint(pm.model, sum(a) == 1)
        JuMP.@constraint(pm.model, var(pm, :pg, i) == sum(levels .* a))
        weights[i] = PM.sol(pm, PM.nw_id_default, :gen, i)[:level_weights] = a
    end
end

"The file's data, with `rate_a` only where it is the exact limit."
function read_exported(file::String)
    # Validation would turn some branches round, without their `limit_fr` and `limit_to`.
    data = PM.parse_file(file; validate = false)
    for branch in values(data["branch"])
        delete!(branch, "c_rating_a")
        is_exact = branch["limits_power"] && get(branch, "limit_fr", Inf) == get(branch, "limit_to", Inf)
        is_exact || delete!(branch, "rate_a")
    end
    return data
end

"PowerModels' result dictionary for one of `MODELS`, with voltages as `vm`."
function solve_exported(data::Dict{String,Any}, formulation::String; max_iter = 1000)
    ipopt = JuMP.optimizer_with_attributes(
        Ipopt.Optimizer, "print_level" => 0, "sb" => "yes", "max_iter" => max_iter, "mumps_pivot_order" => 0,
    )
    return PM.solve_model(
        data, MODELS[formulation], ipopt, build_exported; solution_processors = [PM.sol_data_model!],
    )
end

"For Python: fill in the objective, the seconds and an optimum's values, and return how Ipopt ended."
function solve_into!(file::String, formulation::String, figures, pg, qg, vm)
    PM.logger_config!("error")  # or `silence` would announce itself on standard output
    PM.silence()
    data = read_exported(file)
    solve_exported(data, formulation; max_iter = 1)  # so that compiling is not timed
    seconds = @elapsed result = solve_exported(data, formulation)
    figures .= (result["objective"], seconds)
    has_q = !(MODELS[formulation] <: PM.AbstractActivePowerModel)
    for (values, table, key) in ((pg, "gen", "pg"), (qg, "gen", "qg"), (vm, "bus", "vm"))
        (has_q || key == "pg") || continue
        for (number, item) in get(result["solution"], table, ())
            values[parse(Int, number)] = item[key]
        end
    end
    return string(result["termination_status"])
end

end
