"Call as Python does, with a table of the name and the descriptions of the other arguments."
function dispatch(name::String, arguments::Vector{Int}...)
    table = vcat(1 + length(arguments), GridStep.TEXT_CODE, Int(pointer(name)), 1, sizeof(name), arguments...)
    reply, address = zeros(Int, 2), Ptr{Cvoid}(GridStep.dispatch_address())
    kind = GC.@preserve name ccall(address, Int, (Ptr{Int}, Ptr{Int}), table, reply)
    return kind, kind >= GridStep.TEXT_RESULT ? unsafe_string(Ptr{UInt8}(reply[1]), reply[2]) : reply[1]
end

@testset "the bridge" begin
    out, settings, handle = zeros(4, 2), [0.5 0.7], GridStep.keep!(two_buses())
    described(array) = [2, Int(pointer(array)), 2, size(array)...]
    arguments = ([0, handle], described(out), described(settings))
    @test (GridStep.INTEGER_RESULT, 0) == GC.@preserve out settings dispatch("power_flows!", arguments...)
    @test out[2, :] ≈ exact_vm.([0.5, 0.7])
    @test dispatch("Base.max", [0, 3], [0, 7]) == (GridStep.INTEGER_RESULT, 7)
    @test dispatch("Base.string", [0, 42]) == (GridStep.TEXT_RESULT, "42")
    @test dispatch("Base.div", [0, 1], [0, 0]) == (GridStep.FAILURE, sprint(showerror, DivideError()))
    @test occursin("absent", dispatch("absent")[2])
end
