# The exported case with other solvers than Ipopt. Each package loads only when its function is asked for.

import Ipopt
using GridStep
using PowerModels

PowerModels.silence()

cpu_seconds() = ccall(:clock, Clong, ()) / 1e6

"Returns the status, the objective, the CPU seconds of the solver alone, and each generator's power."
function solve_file(file::String, formulation::Type, optimizer, build::Function)
    pm = instantiate_model(read_exported(file), formulation, build)
    started = cpu_seconds()
    result = optimize_model!(pm; optimizer)
    seconds, generators = cpu_seconds() - started, get(result["solution"], "gen", Dict())
    pg = Float64[generators[string(i)]["pg"] for i in 1:length(generators)]
    return string(result["termination_status"]), result["objective"], seconds, pg
end

function with_juniper(file::String, gap::Float64, seconds::Float64)
    ipopt = optimizer_with_attributes(Ipopt.Optimizer, "print_level" => 0, "sb" => "yes", "mumps_pivot_order" => 0)
    juniper = optimizer_with_attributes(
        Juniper.Optimizer, "nl_solver" => ipopt, "mip_gap" => gap, "time_limit" => seconds, "log_levels" => [],
    )
    return solve_file(file, ACPPowerModel, juniper, build_stepwise_opf)
end

function with_clarabel(file::String)
    # With the default regularisation of 1e-8 it stalls just short of some optima.
    clarabel = optimizer_with_attributes(
        Clarabel.Optimizer, "verbose" => false, "static_regularization_constant" => 1e-6,
    )
    return solve_file(file, SparseSDPWRMPowerModel, clarabel, build_relaxed_opf)
end
