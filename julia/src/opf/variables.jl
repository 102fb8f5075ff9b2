# The variables that PowerModels does not have. Whatever changes between solves is a variable too, held by
# its bounds: Ipopt takes those out as constants, and every version of JuMP can change them in place.

new_variables(pm::Model, count::Int) = VariableRef[@variable(pm.model) for _ in 1:count]

"The injections of a time step."
function variable_operating_point(pm::Model, grid::Grid)
    for name in (:p_demand, :q_demand, :p_generation)
        var(pm)[name] = new_variables(pm, bus_count(grid))
    end
    for name in (:p_gain, :q_gain)
        var(pm)[name] = new_variables(pm, length(grid.injections))
    end
end

function variable_control(pm::Model, grid::Grid)
    var(pm)[:x] = new_variables(pm, grid.control_count)
end

"""
The relaxed binaries `a[k][l]` of each stepwise control k, and the `level[k][l]` that each stands for.
There are at least two, so that they can span a range at a time step that leaves a control no levels.
"""
function variable_control_level(pm::Model, level_slots::Vector{Int})
    for name in (:a, :level)
        var(pm)[name] = [new_variables(pm, slots == 0 ? 0 : max(slots, 2)) for slots in level_slots]
    end
end

"How far each control is above and below its rest, which makes |x − rest| linear."
function variable_control_movement(pm::Model, grid::Grid)
    for name in (:rest, :up, :down)
        var(pm)[name] = new_variables(pm, grid.control_count)
    end
end

"Remember how a variable follows from earlier ones, so that each solve can start it consistently."
function derived_variable(start::Function, pm::Model)
    variable = @variable(pm.model)
    push!(get!(() -> Pair{VariableRef,Function}[], pm.ext, :derived), variable => start)
    return variable
end

start_of(variable::VariableRef) = JuMP.start_value(variable)::Float64

"A variable that equals a quadratic expression, so that a product with it is quadratic again."
function lifted(pm::Model, expression)
    variable = derived_variable(() -> JuMP.value(start_of, expression), pm)
    @constraint(pm.model, variable == expression)
    return variable
end

"A variable that equals `curve(x)`. The copies of a grid in an N-1 network share it."
function on_curve(pm::Model, curve::Curve, x::VariableRef)
    known = get!(Dict{Any,VariableRef}, pm.ext, :curve_values)
    return get!(known, (curve, x)) do
        y = derived_variable(() -> GridStep.value_at(curve, start_of(x)), pm)
        register_curve(pm.model, Symbol(:curve_, length(known)), curve)(y, x)
        y
    end
end

"Conductance and susceptance of an entry that follows a control."
function entry_admittance(pm::Model, entry::GridStep.Entry)
    x = var(pm, :x)[entry.control]
    return on_curve(pm, entry.conductance, x), on_curve(pm, entry.susceptance, x)
end

"x to a power, as an expression that is quadratic at most."
function power_of(pm::Model, x::VariableRef, power::Int)
    power == 1 && return 1.0 * x
    power == 2 && return x * x
    known = get!(Dict{Any,VariableRef}, pm.ext, :powers)
    haskey(known, (x, power - 1)) || (known[(x, power - 1)] = lifted(pm, power_of(pm, x, power - 1)))
    return known[(x, power - 1)] * x
end
