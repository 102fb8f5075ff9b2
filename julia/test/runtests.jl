# julia julia/test/runtests.jl [full] [FOLDER...]
#
# `full` adds the tests that need PowerModels, JuMP and Ipopt. Each folder holds a case with the Python
# engine's answers, as tests/julia/test_standard_library.py writes it.

using LinearAlgebra
using Random
using Test

include("../src/GridStep.jl")
include("cases.jl")

const FULL = "full" in ARGS
FULL && GridStep.include_once("opf/Optimisation.jl")

@testset "GridStep" begin
    include("sparse.jl")
    include("flows.jl")
    include("bridge.jl")
    include("shared.jl")
    FULL && include("optimisation.jl")
end
