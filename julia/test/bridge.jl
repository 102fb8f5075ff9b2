"Call as Python does, with a table of the name and the descriptions of the other arguments."
function dispatch(name::String, arguments::Vector{Int}...)
    table = vcat(1 + length(arguments), GridStep.TEXT_CODE, Int(pointer(name)), 1, sizeof(name), arguments...)
    return GC.@preserve name table GridStep.dispatch(Int(pointer(table)))
end

@testset "the bridge" begin
    target, source = zeros(2, 3), reshape(collect(1.0:6), 2, 3)
    described(array) = [2, Int(pointer(array)), 2, size(array)...]
    GC.@preserve target source @test dispatch("Base.isequal", described(target), described(source)) === false
    GC.@preserve target source dispatch("Base.copyto!", described(target), described(source))
    @test target == source
    @test dispatch("Base.max", [0, 3], [0, 7]) === 7
    @test occursin("DivideError", only(dispatch("Base.div", [0, 1], [0, 0])::Tuple))
    @test occursin("absent", only(dispatch("absent")::Tuple))
end
