"The relaxed AC-OPF and the fall-back power flow, as PowerModels problems solved by Ipopt."
module Optimisation

import Ipopt
import JuMP
import PowerModels
using JuMP: @constraint, @variable, VariableRef
using PowerModels: ids, ref, var

import ..GridStep
using ..GridStep: ANGLE, FOLLOWS_VOLTAGE, PV, SLACK, Curve, Engine, Grid, Points, bus_count, check_size

const Model = PowerModels.ACPPowerModel
const NETWORK = PowerModels.nw_id_default

"Ipopt takes a bound of this size as absent. JuMP refuses an infinite one, and so does JSON."
const UNBOUNDED = 1e20

PowerModels.logger_config!("error")  # first, or older versions announce the silence on standard output
PowerModels.silence()

include("generations.jl")
include("variables.jl")
include("constraints.jl")
include("problems.jl")
include("updates.jl")
include("solve.jl")

end
