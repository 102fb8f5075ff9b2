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

@testset "a series capacitor that cancels a reactance leaves a plain link" begin
    engine = series_engine([0, 2, 1, 3], [2, 1, 3, 0], [2LINE, 0.1im, -0.1im, 2LINE]; feeding = [3])
    @test flows(engine, fill(0.5, 1, 1))[4] ≈ exact_vm(0.5)
end

@testset "the meters on one line follow the closed form" begin
    meters, p = [BUS_P BUS_Q ANGLE LOSSES TO_CURRENT; 0 0 0 0 0; 0 0 0 1 0], [0.5, -0.7, 0.9]
    out = flows(two_buses(; meters), collect(p'))
    loss = LINE .* abs2.(p ./ exact_vm.(p))
    @test out[5, :] ≈ real(loss) - p
    @test out[6, :] ≈ imag(loss)
    @test out[7, :] ≈ angle.(abs2.(exact_vm.(p)) - LINE * p)
    @test out[8, :] ≈ real(loss)
    @test out[9, :] ≈ abs.(p ./ exact_vm.(p))
end

@testset "a control sets a held voltage" begin
    out = flows(two_buses(; held = [0]), [0.5 0.5; 1.0 1.1])
    @test out[2, :] ≈ [exact_vm(0.5), 1.1exact_vm(0.5 / 1.1^2)]
end

@testset "on a meshed grid of kind $kind" for kind in (GridStep.PQ, GridStep.PV)
    rng, n, count = MersenneTwister(1), 30, 11
    from, to = random_graph(rng, n)
    meters = [TO_CURRENT BUS_P BUS_Q BUS_Q ANGLE LOSSES; 2 0 0 4 3 0; 0 0 0 0 0 n]
    held = kind == GridStep.PV ? [0, 4] : [0]
    feeding = rand(rng, 0:n-1, count - length(held))
    engine = series_engine(from, to, LINE .* (0.2 .+ rand(rng, length(to))) ./ 5; feeding, kind, meters, held)
    settings = [rand(rng, length(feeding), 203) ./ 5; 1 .+ rand(rng, length(held), 203) ./ 100]

    @testset "a batch on $(Threads.nthreads()) threads equals its single flows" begin
        batch = flows(engine, settings)
        @test length(engine.works) == min(Threads.nthreads(), 6)
        @test all(k -> isapprox(batch[:, k], flows(engine, settings[:, k:k])[:, 1]; atol = 1e-7), 1:203)
    end

    @testset "the sensitivities match finite differences" begin
        x, rows, step = settings[:, 1], GridStep.quantity_count(engine.grid), 1e-6 * Matrix(I, count, count)
        gradient = zeros(count, rows)
        @test GridStep.linearise!(engine, zeros(rows), gradient, all_rows(engine), x)
        differences = (flows(engine, x .+ step) - flows(engine, x .- step)) / 2e-6
        @test maximum(abs, gradient' - differences) < 1e-4

        few, adjoint = [rows - 1, 3, rows - 3, rows - 4, n + 2], zeros(count, 5)
        GridStep.linearise!(engine, zeros(rows), adjoint, few, x)
        @test adjoint ≈ gradient[:, few.+1] atol = 1e-6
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
