"Call as Python does, with a table of the name and the descriptions of the other arguments."
function dispatch(name::String, arguments::Vector{Int}...)
    table = vcat(1 + length(arguments), GridStep.TEXT_CODE, Int(pointer(name)), 1, sizeof(name), arguments...)
    return GC.@preserve name table GridStep.dispatch(Int(pointer(table)))
end

@testset "the bridge" begin
    out, settings, handle = zeros(4, 2), [0.5 0.7], GridStep.keep!(two_buses())
    described(array) = [2, Int(pointer(array)), 2, size(array)...]
    arguments = ([0, handle], described(out), described(settings))
    @test 0 === GC.@preserve out settings dispatch("power_flows!", arguments...)
    @test out[2, :] ≈ exact_vm.([0.5, 0.7])
    @test dispatch("Base.max", [0, 3], [0, 7]) === 7
    @test occursin("DivideError", only(dispatch("Base.div", [0, 1], [0, 0])::Tuple))
    @test occursin("absent", only(dispatch("absent")::Tuple))
end
