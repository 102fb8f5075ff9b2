"""
The Julia side of gridstep.

What is included here needs the standard library only. The parts that load PowerModels, JuMP and Ipopt
are included on demand, with `include_once`, because most solves never need them.
"""
module GridStep

include("bridge.jl")

end
