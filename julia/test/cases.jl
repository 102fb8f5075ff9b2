# Small networks in the form in which Python hands them over: indices count from 0.

no_rows() = zeros(Int, 3, 0)

"""
Plain series impedances, with bus 0 as the slack. Control k feeds in at `feeding[k]`. Further controls set
the voltages of the buses `held`.
"""
function series_engine(from, to, impedances; feeding, kind = GridStep.PQ, meters = no_rows(), held = Int[])
    n = maximum(to) + 1
    injections = Int[row == 1 ? bus : row == 2 ? k - 1 : 1 for row in 1:3, (k, bus) in enumerate(feeding)]
    grid = GridStep.read_grid(
        [GridStep.SLACK; fill(kind, n - 1)], zeros(ComplexF64, n), zeros(4, n), ones(ComplexF64, n), from, to,
        [1, -1, -1, 1] ./ permutedims(impedances), ones(2, length(to)), fill(false, length(to)),
        meters, length(feeding) + length(held), injections, no_rows(), no_rows(), no_rows(),
        permutedims([held length(feeding) .+ eachindex(held) .- 1]), [0], zeros(5, 0),
    )
    engine = GridStep.Engine(grid)
    GridStep.load!(engine, idle_point(n, length(feeding))...)
    return engine
end

function idle_point(n, count)
    return zeros(ComplexF64, n, 1), zeros(n, 1), ones(ComplexF64, n, 1), ones(ComplexF64, count, 1)
end

const LINE = 0.1 + 0.2im

two_buses(; options...) = series_engine([0], [1], [LINE]; feeding = [1], options...)

"The upper root of vm⁴ − (1 + 2rp) vm² + |z|²p² = 0, for a feed-in of p at the end of one line."
function exact_vm(p, z = LINE)
    half = 0.5 + real(z) * p
    return sqrt(half + sqrt(half^2 - abs2(z) * p^2))
end

all_rows(engine) = collect(0:GridStep.quantity_count(engine.grid)-1)

function flows(engine, settings)
    out = zeros(GridStep.quantity_count(engine.grid), size(settings, 2))
    GridStep.power_flows!(engine, out, settings)
    return out
end

"A tree with some more branches, among them parallel ones and loops."
function random_graph(rng, n)
    from = [[rand(rng, 0:bus-1) for bus in 1:n-1]; rand(rng, 0:n-1, n ÷ 2)]
    return from, [collect(1:n-1); rand(rng, 0:n-1, n ÷ 2)]
end
