# A unit of 1 pu with four levels at the end of one line, as `gridstep export` writes it.
const EXPORTED = """{
"name": "two buses", "source_type": "gridstep", "source_version": "1", "per_unit": true, "baseMVA": 1.0,
"bus": {
  "1": {"index": 1, "bus_i": 1, "bus_type": 3, "vmin": 1.0, "vmax": 1.0},
  "2": {"index": 2, "bus_i": 2, "bus_type": 1, "vmin": 0.9, "vmax": 1.1}},
"gen": {
  "1": {"index": 1, "gen_bus": 1, "gen_status": 1, "pmin": -9.0, "pmax": 9.0, "qmin": -9.0, "qmax": 9.0,
        "model": 2, "ncost": 0, "cost": []},
  "2": {"index": 2, "gen_bus": 2, "gen_status": 1, "pmin": 0.0, "pmax": 1.0, "qmin": 0.0, "qmax": 0.0,
        "model": 2, "ncost": 2, "cost": [-1.0, 1.0], "q_per_p": 0.0, "pg_levels": [0.0, 0.3, 0.6, 1.0]}},
"branch": {"1": {
  "index": 1, "f_bus": 1, "t_bus": 2, "br_r": $(real(LINE)), "br_x": $(imag(LINE)), "br_status": 1,
  "g_fr": 0.0, "b_fr": 0.0, "g_to": 0.0, "b_to": 0.0, "tap": 1.0, "shift": 0.0,
  "angmin": -1.0, "angmax": 1.0, "limit_fr": 0.5, "limit_to": 0.5, "limits_power": false}},
"load": {}, "shunt": {}, "dcline": {}, "storage": {}, "switch": {}
}"""

function exported_case()
    return mktempdir() do folder
        file = joinpath(folder, "case.json")
        write(file, EXPORTED)
        read_exported(file)
    end
end

@testset "an exported case as $formulation" for formulation in (
    ACPPowerModel, ACRPowerModel, SOCWRPowerModel, SOCBFPowerModel, DCPPowerModel,
)
    ipopt = optimizer_with_attributes(Ipopt.Optimizer, "print_level" => 0, "sb" => "yes")
    result = solve_model(exported_case(), formulation, ipopt, build_relaxed_opf)
    unit = result["solution"]["gen"]["2"]
    p, weights = unit["pg"], unit["level_weights"]
    @test result["termination_status"] == LOCALLY_SOLVED
    @test result["objective"] ≈ 1 - p
    @test [sum(weights), weights ⋅ [0.0, 0.3, 0.6, 1.0]] ≈ [1, p]
    # The current is at its limit. On one line the cone relaxations are exact, and DC takes 1 pu.
    @test p / (formulation == DCPPowerModel ? 1.0 : exact_vm(p)) ≈ 0.5 atol = 1e-6
end

@testset "the stepwise problem has a binary for each level, and a conic form has cones only" begin
    model = instantiate_model(exported_case(), SparseSDPWRMPowerModel, build_stepwise_opf).model
    @test count(JuMP.is_binary, JuMP.all_variables(model)) == 4
    @test all(((F, _),) -> !(F <: JuMP.QuadExpr), JuMP.list_of_constraint_types(model))
end
