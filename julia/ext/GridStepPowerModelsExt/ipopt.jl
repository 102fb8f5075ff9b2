# Ipopt's options, and its warm start.

const CONVERGED = ("Solve_Succeeded", "Solved_To_Acceptable_Level", "Feasible_Point_Found")
const INFEASIBLE = "Infeasible_Problem_Detected"

# MUMPS would order by Scotch where it has it, which starts threads for each solve. 0 is minimum degree.
const COMMON_OPTIONS = Dict{String,Any}("print_level" => 0, "sb" => "yes", "mumps_pivot_order" => 0)
const OPF_OPTIONS = Dict{String,Any}(
    "tol" => 1e-9, "acceptable_tol" => 1e-7, "max_iter" => 500, "mu_strategy" => "adaptive",
    "bound_relax_factor" => 0.0, "obj_scaling_factor" => 10.0,
)
# Newton's method finishes what Ipopt finds, and a flow that has no solution must not take long.
const POWER_FLOW_OPTIONS = Dict{String,Any}("tol" => 1e-6, "max_iter" => 60)
const WARM = Ref(true)

function set_options!(model::JuMP.Model, options::Dict{String,Any})
    for (name, value) in options
        JuMP.set_attribute(model, name, value)
    end
end

"Start the next solve from the multipliers of the last."
function keep_multipliers!(ipopt::MOI.ModelLike)
    for (F, S) in MOI.get(ipopt, MOI.ListOfConstraintTypesPresent())
        keep_multipliers!(ipopt, MOI.get(ipopt, MOI.ListOfConstraintIndices{F,S}()))
    end
end

function keep_multipliers!(ipopt::MOI.ModelLike, constraints::Vector{<:MOI.ConstraintIndex})
    for constraint in constraints
        MOI.set(ipopt, MOI.ConstraintDualStart(), constraint, MOI.get(ipopt, MOI.ConstraintDual(), constraint))
    end
end

"Returns Ipopt's own status."
function run_ipopt!(model::JuMP.Model; warm::Bool)
    JuMP.set_attribute(model, "warm_start_init_point", warm && WARM[] ? "yes" : "no")
    JuMP.optimize!(model)
    status = JuMP.raw_status(model)
    push!(LOG, (JuMP.barrier_iterations(model), JuMP.solve_time(model), warm, status))
    WARM[] && status in CONVERGED && keep_multipliers!(JuMP.backend(model))
    return status
end
const LOG = []
