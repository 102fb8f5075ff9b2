@testset "a batch on one line follows the closed form" begin
    p = collect(range(-1.4, 3.0; length = 101))  # the far ones are beyond the chord method's reach
    out = flows(two_buses(), collect(p'))
    @test maximum(abs, out[2, :] - exact_vm.(p)) < 1e-9
    @test maximum(abs, out[3, :] - abs.(p) ./ exact_vm.(p)) < 1e-8
end

@testset "a PV bus holds its voltage" begin
    out = flows(series_engine([0], [1], [0.2im]; feeding = [1], kind = GridStep.PV), [1.0 2.0])
    @test out[2, :] ≈ [1, 1]
    @test out[3, :] ≈ 2 .* sin.(asin.(0.2 .* [1, 2]) ./ 2) ./ 0.2
end

@testset "only the columns without a solution are NaN" begin
    out = flows(two_buses(), [-9.0 0.5 NaN -9.0 0.7])
    @test all(isnan, out[:, [1, 3, 4]])
    @test out[2, [2, 5]] ≈ exact_vm.([0.5, 0.7])
end

@testset "each column may have a point of its own" begin
    demand, out = ComplexF64[0 0 0; 0.1 0.2 0.3], zeros(4, 3)
    gain = ComplexF64[1 2 3]
    GridStep.power_flows!(two_buses(), out, ones(1, 3), demand, zeros(2, 3), ones(ComplexF64, 2, 3), gain)
    @test out[2, :] ≈ exact_vm.([0.9, 1.8, 2.7])
end

@testset "an outage leaves the parallel line, or a dead bus" begin
    engine, out = series_engine([0, 0, 1], [1, 1, 2], [LINE, 2LINE, LINE]; feeding = [1, 2]), zeros(9, 2)
    GridStep.outage_flows!(engine, out, [0.4, 0.0], [0 1; 0 2], reshape([1, 2], 2, 1))
    @test out[2, :] ≈ [exact_vm(0.4, 2LINE), exact_vm(0.4, 2LINE / 3)]
end

@testset "on a meshed grid" begin
    rng, n, count = MersenneTwister(1), 30, 11
    from, to = random_graph(rng, n)
    engine = series_engine(from, to, LINE .* rand(rng, length(to)) ./ 5; feeding = rand(rng, 1:n-1, count))
    settings = rand(rng, count, 203) ./ 5

    @testset "a batch on $(Threads.nthreads()) threads equals its single flows" begin
        batch = flows(engine, settings)
        @test length(engine.works) == min(Threads.nthreads(), 6)
        @test all(k -> isapprox(batch[:, k], flows(engine, settings[:, k:k])[:, 1]; atol = 1e-7), 1:203)
    end

    @testset "the sensitivities match finite differences" begin
        x, rows, step = settings[:, 1], GridStep.quantity_count(engine.grid), 1e-4 * Matrix(I, count, count)
        gradient = zeros(count, rows)
        @test GridStep.linearise!(engine, zeros(rows), gradient, x)
        differences = (flows(engine, x .+ step) - flows(engine, x .- step)) / 2e-4
        @test maximum(abs, gradient' - differences) < 1e-4
    end
end

@testset "sizes and indices are checked before the kernels trust them" begin
    @test_throws DimensionMismatch flows(two_buses(), zeros(2, 1))
    @test_throws DimensionMismatch GridStep.load!(two_buses(), idle_point(3, 1)...)
    @test_throws ArgumentError series_engine([0], [1], [LINE]; feeding = [2])
end

@testset "a curve continues its end pieces" begin
    curve = GridStep.Curve([0.0 1.0; 1.0 0.0; 0.0 0.0; 0.0 3.0; 0.0 1.0])  # x³, then its tangent at 1
    @test GridStep.evaluate(curve, -2.0) == (-8, 12, -12)
    @test GridStep.evaluate(curve, 5.0) == (13, 3, 0)
end
