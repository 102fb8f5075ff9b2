import Ipopt
import JuMP
using PowerModels

const Extension = GridStep.extension()

@testset "the power flow through Ipopt follows the closed form" begin
    problem = Extension.new_power_flow(two_buses())
    for p in (0.5, -0.8)
        voltages = ones(ComplexF64, 2)
        @test Extension.power_flow!(problem, voltages, [p], idle_point(2, 1)...) == "Solve_Succeeded"
        @test abs(voltages[2]) ≈ exact_vm(p) atol = 1e-6
    end
end

const NO_ROWS = (Float64[], Float64[])
const NO_COSTS = (zeros(0, 0), Int[], Float64[], Float64[])

function relaxed_opf(engine, slots, upper; couplings = (0, zeros(Int, 2, 0), Float64[]))
    return Extension.new_relaxed_opf(engine, slots, fill(-Inf, length(upper)), upper, couplings...)
end

"Controls that rest at 1, where moving costs `price`. Returns the status and the setting."
function relax(problem, levels; price = 1.0, coupled = NO_ROWS, costs = NO_COSTS, readings = NO_COSTS)
    live = [filter(!isnan, column) for column in eachcol(levels)]
    lower, upper, count = minimum.(live), maximum.(live), length(live)
    setting, prices = copy(upper), fill(price, count)
    data = (lower, upper, reshape(levels, :, count), coupled..., ones(count), prices, prices)
    return Extension.relax!(problem, setting, ones(ComplexF64, 2), Inf, data..., costs..., readings...), setting...
end

@testset "one relaxed model serves all candidates and time steps" begin
    engine = two_buses()
    problem = relaxed_opf(engine, [3], [1.05, 1.05, 9.0, 9.0])
    @test exact_vm(relax(problem, [0.0, 0.3, 1.0])[2]) ≈ 1.05 atol = 1e-7
    @test keys(problem.observed) == Set(2)  # no other limit was broken
    @test relax(problem, [0.0, 0.3, NaN])[2] ≈ 0.3 atol = 1e-7
    @test JuMP.value(PowerModels.var(problem.pm, :a)[1][3]) == 0
    @test relax(problem, [NaN, NaN, 1.0])[1] == "Infeasible_Problem_Detected"

    GridStep.load!(engine, reshape(ComplexF64[0, 0.2], 2, 1), idle_point(2, 1)[2:4]...)
    @test exact_vm(relax(problem, [0.0, 0.4, 1.0])[2] - 0.2) ≈ 1.05 atol = 1e-7
end

@testset "a limit that only the optimum breaks is added" begin
    problem = relaxed_opf(two_buses(), [2], [Inf, Inf, Inf, 0.5])
    p = relax(problem, [-0.9, 0.1]; price = 0.0, costs = (reshape([0.0, 1.0], 2, 1), NO_COSTS[2:4]...))[2]
    @test -p / exact_vm(p) ≈ 0.5 atol = 1e-7
end

@testset "cost curves come and go in one model" begin
    problem = relaxed_opf(two_buses(; meters = reshape([GridStep.LOSSES, 0, 1], 3, 1)), [2], fill(Inf, 5))
    polynomial(coefficients...) = reshape(collect(coefficients), :, 1)
    cheapest(; curves...) = relax(problem, [0.0, 1.0]; curves...)[2]
    @test cheapest(costs = (polynomial(0.0), [0, 0], [0.2, 0.6], [0.5, 2.0])) ≈ 0.6 atol = 1e-7
    @test cheapest(costs = (polynomial(0.0, 0.0, 0.0, 0.0, 2.0), NO_COSTS[2:4]...)) ≈ 0.5 atol = 1e-7
    p = cheapest(readings = (polynomial(0.0), [0], [0.01], [99.0]))
    @test real(LINE) * (p / exact_vm(p))^2 ≈ 0.01 atol = 1e-7
    @test cheapest() ≈ 1 atol = 1e-7
end

@testset "couplings hold" begin
    engine = series_engine([0], [1], [LINE]; feeding = [1, 1])
    problem = relaxed_opf(engine, [2, 2], fill(Inf, 4); couplings = (1, [0 0; 0 1], [1.0, 2.0]))
    @test collect(relax(problem, [0.0 0.0; 1.0 1.0]; coupled = ([1.5], [1.5]))[2:3]) ≈ [1, 0.25] atol = 1e-7
    @test collect(relax(problem, [0.0 0.0; 1.0 1.0]; coupled = ([-Inf], [0.5]))[2:3]) ≈ [0.5, 0] atol = 1e-7
end
