"GridStep's PowerModels problems: those of exported cases, and those that the engine keeps for Ipopt."
module GridStepPowerModelsExt

import GridStep
import Ipopt
import JuMP
import PowerModels
import PrecompileTools
using GridStep: ANGLE, BUS_P, FOLLOWS_VOLTAGE, LOSSES, PQ, PV, SLACK, Curve, Engine, Grid, Points
using GridStep: bus_count, check_size, quantity_count
using JuMP: @constraint, MOI, QuadExpr, VariableRef
using PowerModels: ref, var

"In rectangular voltages the AC equations are quadratic, and Ipopt.jl differentiates those without a tape."
const Model = PowerModels.ACRPowerModel
const NETWORK = PowerModels.nw_id_default

include("../../src/formulations.jl")

GridStep.read_exported(file::AbstractString) = Formulations.read_exported(String(file))
function GridStep.build_relaxed_opf(pm::PowerModels.AbstractPowerModel)
    return Formulations.build_with_levels(pm; binary = false)
end
function GridStep.build_stepwise_opf(pm::PowerModels.AbstractPowerModel)
    return Formulations.build_with_levels(pm; binary = true)
end

include("variables.jl")
include("constraints.jl")
include("quantities.jl")
include("problems.jl")
include("updates.jl")
include("objective.jl")
include("ipopt.jl")
include("solve.jl")
include("precompile.jl")

end
