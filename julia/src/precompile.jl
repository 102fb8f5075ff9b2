# A run through every operation while the package precompiles, so that no process has to compile them.

"Four buses with every kind of meter and of device, and ZIP shares."
function sample_engine()
    y = 1 / (0.01 + 0.05im)
    # The eight curves of the tap follow y · (1 + x / 100). The shunt and the reactive curves take the ninth.
    constants = [collect(reinterpret(Float64, [y, -y, -y, y])); 0.0; 0.0]
    pieces = vcat(zeros(3, 10), permutedims([constants[1:8] ./ 100; 0.01; 0.01]), permutedims(constants))
    handle = Base.invokelatest(
        new_engine,
        [SLACK, PQ, PV, PQ], fill(0.01im, 4), [fill(0.1, 4, 2) zeros(4, 2)], ones(ComplexF64, 4), [0, 1, 1],
        [1, 2, 3], repeat([y, -y, -y, y], 1, 3), ones(2, 3), [false, true, false],
        [BUS_P BUS_Q ANGLE LOSSES; 0 2 1 0; 0 0 0 3], 4, [3 1; 0 0; 1 0], [1 3; -1 0; 8 8],
        reshape([0, 1, 0], 3, 1), reshape([1, 2, 8], 3, 1), reshape([2, 3], 2, 1), collect(0:10), pieces,
    )
    point = (fill(0.1 + 0im, 4, 1), zeros(4, 1), ones(ComplexF64, 4, 1), ones(ComplexF64, 2, 1))
    Base.invokelatest(load!, handle, point...)
    return handle, point
end

function exercise_flows()
    handle, point = sample_engine()
    count, setting, voltages = quantity_count(kept(handle).grid), ones(4), ones(ComplexF64, 4)
    for (operation, arguments...) in (
        (power_flows!, zeros(count, 9), ones(4, 9)),
        (power_flows!, zeros(count, 1), ones(4, 1), point...),
        (power_flow!, zeros(count), setting),
        (linearise!, zeros(count), zeros(4, count), collect(0:count-1), setting),
        (gradient!, zeros(4, 1), [1]),
        (voltages!, voltages),
        (polish!, zeros(count), voltages, setting, point...),
        (outage_flows!, zeros(count, 1), setting, reshape([0, 2], 2, 1), reshape([0, 3], 2, 1)),
    )
        Base.invokelatest(operation, handle, arguments...)
    end
    Base.invokelatest(release!, handle)
end

# This is PrecompileTools' own test. That package is not in the standard library.
if ccall(:jl_generating_output, Cint, ()) == 1
    exercise_flows()
    resolve("release!")
    precompile(dispatch, (Ptr{Int}, Ptr{Int}))
    foreach(T -> precompile(borrow, (Type{T}, Int, Ptr{Int}, Int)), ELEMENT_TYPES)
    foreach(f -> precompile(f, ()), (dispatch_address, load_extension, kept_count))
end
