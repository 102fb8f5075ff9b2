const STORED_TYPES = Dict("float64" => Float64, "complex128" => ComplexF64, "int64" => Int64, "bool" => Bool)

"A file holds arrays in a row: each is a line with its type and its size, and then its bytes."
function read_arrays(folder::String, name::String)
    file, arrays = IOBuffer(read(joinpath(folder, name))), []
    while !eof(file)
        words = split(readline(file))
        array = read!(file, Array{STORED_TYPES[words[1]]}(undef, parse.(Int, words[2:end])...))
        push!(arrays, ndims(array) == 0 ? array[] : array)
    end
    return arrays
end

"The voltages agree to 1e-9 pu. A loading divides a difference of voltages by a small impedance."
function test_agreement(found, expected, bus_count)
    known = .!isnan.(expected)
    errors = ifelse.(known, abs.(found - expected), 0.0)
    @test any(known)
    @test maximum(errors[1:bus_count, :]) < 1e-9
    @test maximum(errors) < 1e-6
end

@testset "$(basename(folder)) as in Python" for folder in filter(isdir, ARGS)
    engine = GridStep.Engine(GridStep.read_grid(read_arrays(folder, "grid")...))
    GridStep.load!(engine, read_arrays(folder, "point")...)
    n = GridStep.bus_count(engine.grid)

    settings, expected = read_arrays(folder, "flows")
    test_agreement(flows(engine, settings), expected, n)

    setting, expected = read_arrays(folder, "gradient")
    gradient = similar(expected)
    @test GridStep.linearise!(engine, zeros(size(gradient, 2)), gradient, all_rows(engine), setting)
    @test gradient ≈ expected rtol = 1e-6

    setting, branches, dead_buses, expected = read_arrays(folder, "outages")
    out = similar(expected)
    GridStep.outage_flows!(engine, out, setting, branches, dead_buses)
    test_agreement(out, expected, n)
end
