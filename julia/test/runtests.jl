# `Pkg.test("GridStep")`, or on a bare Julia: julia julia/test/runtests.jl [FOLDER...]
#
# Each folder holds a case with Python's answers, as tests/julia/test_standard_library.py writes it.

Base.identify_package("GridStep") === nothing && push!(LOAD_PATH, dirname(@__DIR__))

using GridStep
using GridStep: ANGLE, BUS_P, BUS_Q, LOSSES, TO_CURRENT
using LinearAlgebra
using Random
using Test

const IS_BARE = Base.identify_package("PowerModels") === nothing
IS_BARE && @info "This environment has no PowerModels, so the tests of the extension are left out."

include("cases.jl")

@testset "GridStep" begin
    include("sparse.jl")
    include("flows.jl")
    include("bridge.jl")
    include("shared.jl")
    IS_BARE || foreach(include, ("optimisation.jl", "exported.jl"))
end
