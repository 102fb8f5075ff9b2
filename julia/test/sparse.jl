@testset "the block LU solves as a dense one does, $n buses" for n in (1, 2, 9, 60)
    rng = MersenneTwister(n)
    from, to = n == 1 ? (Int[], Int[]) : map(ends -> ends .+ 1, random_graph(rng, n))
    pattern = GridStep.eliminate!(GridStep.neighbours_of(n, from, to))
    blocks, dense = fill(GridStep.Block(0, 0, 0, 0), GridStep.slot_count(pattern)), zeros(2n, 2n)
    for (i, j) in zip([1:n; from; to], [1:n; to; from])
        block = dense[2i-1:2i, 2j-1:2j] = randn(rng, 2, 2) + 20 * (i == j) * I
        blocks[GridStep.slot_of(pattern, i, j)] = GridStep.Block(permutedims(block)...)
    end
    right = randn(rng, 2n)
    x = [GridStep.Phasor(right[2i-1], right[2i]) for i in 1:n]
    GridStep.solve!(x, GridStep.factorise!(blocks, pattern), pattern)
    @test [part for z in x for part in (z.re, z.im)] ≈ dense \ right
end

@testset "a radial grid has no fill" begin
    from = [rand(MersenneTwister(bus), 1:bus) for bus in 1:49]
    @test length(GridStep.eliminate!(GridStep.neighbours_of(50, from, collect(2:50))).later) == 49
end
