const Optimisation = GridStep.Optimisation

const TWO_BUSES = """{
"name": "two buses", "source_type": "gridstep", "source_version": "1", "per_unit": true, "baseMVA": 1.0,
"bus": {
  "1": {"index": 1, "bus_i": 1, "bus_type": 3, "vmin": 0.9, "vmax": 1.05},
  "2": {"index": 2, "bus_i": 2, "bus_type": 1, "vmin": 0.9, "vmax": 1.05}},
"gen": {"1": {"index": 1, "gen_bus": 1, "gen_status": 1}},
"branch": {"1": {
  "index": 1, "f_bus": 1, "t_bus": 2, "br_r": $(real(LINE)), "br_x": $(imag(LINE)), "br_status": 1,
  "g_fr": 0.0, "b_fr": 0.0, "g_to": 0.0, "b_to": 0.0, "tap": 1.0, "shift": 0.0,
  "angmin": -1e20, "angmax": 1e20, "limit_fr": 9.0, "limit_to": 9.0, "limits_power": false}},
"load": {}, "shunt": {}, "dcline": {}, "storage": {}, "switch": {}
}"""

@testset "the power flow through Ipopt follows the closed form" begin
    problem = Optimisation.new_power_flow(two_buses(), TWO_BUSES)
    for p in (0.5, -0.8)
        voltages = ones(ComplexF64, 2)
        @test Optimisation.power_flow!(problem, voltages, [p], idle_point(2, 1)...) == "Solve_Succeeded"
        @test abs(voltages[2]) ≈ exact_vm(p) atol = 1e-6
    end
end

@testset "one relaxed model serves all candidates and time steps" begin
    engine = two_buses()
    problem = Optimisation.new_relaxed_opf(engine, TWO_BUSES, [3])
    function relax(levels)
        setting, (lower, upper) = [maximum(filter(!isnan, levels))], extrema(filter(!isnan, levels))
        data = ([lower], [upper], reshape(levels, :, 1), [1.0], [1.0], zeros(0, 1))
        return Optimisation.relax!(problem, setting, ones(ComplexF64, 2), data...), setting[1]
    end

    @test exact_vm(relax([0.0, 0.3, 1.0])[2]) ≈ 1.05 atol = 1e-7
    @test relax([0.0, 0.3, NaN])[2] ≈ 0.3 atol = 1e-7
    @test Optimisation.JuMP.value(Optimisation.var(problem.pm, :a)[1][3]) == 0
    @test relax([NaN, NaN, 1.0])[1] == "Infeasible_Problem_Detected"

    GridStep.load!(engine, reshape(ComplexF64[0, 0.2], 2, 1), idle_point(2, 1)[2:4]...)
    @test exact_vm(relax([0.0, 0.4, 1.0])[2] - 0.2) ≈ 1.05 atol = 1e-7
end
