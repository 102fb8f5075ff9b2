"""
The Julia side of gridstep.

What is included here needs the standard library only. The parts that load PowerModels, JuMP and Ipopt
are included on demand, with `include_once`, because most solves never need them.
"""
module GridStep

include("bridge.jl")
include("flow/lanes.jl")
include("flow/sparse.jl")
include("flow/curves.jl")
include("flow/grid.jl")
include("flow/equations.jl")
include("flow/solvers.jl")
include("flow/sensitivities.jl")
include("engine.jl")

end
