"""
The Julia side of gridstep: its power flow, and its optimisation problems for PowerModels.

This module needs the standard library only. What needs PowerModels, JuMP and Ipopt is in the extension
`GridStepPowerModelsExt`, which loads with them, because most solves never use it.
"""
module GridStep

export build_relaxed_opf, build_stepwise_opf, read_exported

include("bridge.jl")
include("flow/lanes.jl")
include("flow/sparse.jl")
include("flow/curves.jl")
include("flow/grid.jl")
include("flow/equations.jl")
include("flow/meters.jl")
include("flow/solvers.jl")
include("flow/sensitivities.jl")
include("engine.jl")
include("extension.jl")
include("versions.jl")
include("precompile.jl")

end
