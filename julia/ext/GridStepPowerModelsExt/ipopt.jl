# Ipopt's options, and its warm start.

const CONVERGED = ("Solve_Succeeded", "Solved_To_Acceptable_Level", "Feasible_Point_Found")
const INFEASIBLE = "Infeasible_Problem_Detected"
const OUT_OF_TIME = "Maximum_WallTime_Exceeded"

const Options = Dict{String,Any}

# MUMPS would order by Scotch where it has it, which starts threads for each solve. 0 is minimum degree.
const COMMON_OPTIONS = Options("print_level" => 0, "sb" => "yes", "mumps_pivot_order" => 0)
# Newton's method finishes what Ipopt finds, and a flow that has no solution must not take long.
const POWER_FLOW_OPTIONS = Options("tol" => 1e-6, "max_iter" => 60)

"Those of the embedded engine. The second part is Ipopt's defaults, and undoes the two sets below."
const CAREFUL_OPTIONS = Options(
    "tol" => 1e-9, "acceptable_tol" => 1e-7, "max_iter" => 500, "mu_strategy" => "adaptive",
    "bound_relax_factor" => 0.0, "obj_scaling_factor" => 10.0,

    "mu_oracle" => "quality-function", "fast_step_computation" => "no", "constr_mult_init_max" => 1e3,
    "bound_push" => 1e-2, "bound_frac" => 1e-2, "warm_start_init_point" => "no", "mu_init" => 0.1,
    "mu_superlinear_decrease_power" => 1.5, "barrier_tol_factor" => 10.0,
)
"Most of the time goes into MUMPS' overhead for each linear solve, so these take one solve an iteration."
const COLD_OPTIONS = merge(CAREFUL_OPTIONS, Options(
    "mu_oracle" => "loqo", "fast_step_computation" => "yes", "constr_mult_init_max" => 0.0,
    "bound_push" => 1e-3, "bound_frac" => 1e-3, "max_iter" => 100,
))
"From the multipliers of a nearby optimum, the barrier may start low and fall fast."
const WARM_OPTIONS = merge(COLD_OPTIONS, Options(
    "warm_start_init_point" => "yes", "mu_strategy" => "monotone", "mu_init" => 1e-5,
    "mu_superlinear_decrease_power" => 1.9, "barrier_tol_factor" => 1e3, "max_iter" => 40,
))

function set_options!(model::JuMP.Model, options::Options)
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
        multiplier = MOI.get(ipopt, MOI.ConstraintDual(), constraint)
        MOI.set(ipopt, MOI.ConstraintDualStart(), constraint, multiplier)
    end
end

"Returns Ipopt's own status."
function run_ipopt!(model::JuMP.Model, options::Options)
    set_options!(model, options)
    JuMP.optimize!(model)
    status = JuMP.raw_status(model)
    status in CONVERGED && keep_multipliers!(JuMP.backend(model))
    return status
end
