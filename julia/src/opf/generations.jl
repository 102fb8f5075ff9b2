# All that differs between PowerModels 0.19 on JuMP 0.22 and PowerModels 0.21 on JuMP 1.

"Newer JuMP refuses its `@NL` macros beside the nonlinear constraints that newer PowerModels adds."
const HAS_NONLINEAR_EXPRESSIONS = isdefined(JuMP, :add_nonlinear_operator)

macro nonlinear_constraint(model, equation)
    HAS_NONLINEAR_EXPRESSIONS && return esc(:(JuMP.@constraint($model, $equation)))
    return esc(:(JuMP.@NLconstraint($model, $equation)))
end

"A function `(y, x)` that constrains y = curve(x), with exact first and second derivatives."
function register_curve(model::JuMP.Model, name::Symbol, curve::Curve)
    derivatives = map(order -> (x -> GridStep.evaluate(curve, Float64(x))[order]), (1, 2, 3))
    if HAS_NONLINEAR_EXPRESSIONS
        operator = JuMP.add_nonlinear_operator(model, 1, derivatives...; name = name)
        return (y, x) -> @constraint(model, y == operator(x))
    end
    JuMP.register(model, name, 1, derivatives...)
    return (y, x) -> JuMP.add_NL_constraint(model, :($y == $name($x)))
end

"The same current limit at both ends of a branch."
function constraint_current_limits(pm::Model, from_arc, to_arc, limit::Float64)
    if isdefined(PowerModels, :constraint_current_limit_from)
        PowerModels.constraint_current_limit_from(pm, NETWORK, from_arc, limit)
        PowerModels.constraint_current_limit_to(pm, NETWORK, to_arc, limit)
    else
        PowerModels.constraint_current_limit(pm, NETWORK, from_arc, limit)
    end
end
