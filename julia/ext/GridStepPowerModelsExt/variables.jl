# The variables that PowerModels does not have. Whatever changes between solves is a variable too, held by
# its bounds, which Ipopt takes out as a constant.

new_variables(pm::Model, count::Int) = VariableRef[JuMP.@variable(pm.model) for _ in 1:count]
variables(pm::Model, name::Symbol) = var(pm, name)::Vector{VariableRef}

"The real and the imaginary voltage of a bus."
voltage(pm::Model, i::Int) = (var(pm, :vr, i)::VariableRef, var(pm, :vi, i)::VariableRef)

"The real and the imaginary part of V_i · conj(V_j)."
function voltage_product(pm::Model, i::Int, j::Int)
    (a, b), (c, d) = voltage(pm, i), voltage(pm, j)
    return a * c + b * d, b * c - a * d
end

voltage_squared(pm::Model, i::Int) = voltage_product(pm, i, i)[1]

"The injections of a time step, and the magnitude and the direction of each voltage that is held."
function variable_operating_point(pm::Model, grid::Grid)
    for name in (:p_demand, :q_demand, :p_generation)
        var(pm)[name] = new_variables(pm, bus_count(grid))
    end
    for name in (:p_gain, :q_gain)
        var(pm)[name] = new_variables(pm, length(grid.injections))
    end
    var(pm)[:v_set] = Dict(i => new_variables(pm, 3) for (i, kind) in enumerate(grid.bus_kind) if kind != PQ)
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

derived_variables(pm::Model) = get!(Vector{Pair{VariableRef,Function}}, pm.ext, :derived)

"Remember how a variable follows from earlier ones, so that each solve can start it consistently."
function derived_variable(start::Function, pm::Model)
    variable = JuMP.@variable(pm.model)
    push!(derived_variables(pm), variable => start)
    return variable
end

start_of(variable::VariableRef) = JuMP.start_value(variable)::Float64
start_of(expression::QuadExpr) = JuMP.value(start_of, expression)::Float64

"What `build` has returned for this key, so that all who ask for a variable share it."
function shared(build::Function, pm::Model, key...)
    return get!(build, get!(Dict{Any,VariableRef}, pm.ext, :shared), key)::VariableRef
end

"A variable that equals a quadratic expression, so that a product with it is quadratic again."
function lifted(pm::Model, expression::QuadExpr)
    variable = derived_variable(() -> start_of(expression), pm)
    @constraint(pm.model, variable == expression)
    return variable
end

"One part of `voltage_product` as a variable."
function lifted_product(pm::Model, i::Int, j::Int, part::Int)
    return shared(() -> lifted(pm, voltage_product(pm, i, j)[part]), pm, :product, i, j, part)
end

function voltage_magnitude(pm::Model, i::Int)
    return shared(pm, :magnitude, i) do
        square = voltage_squared(pm, i)
        vm = derived_variable(() -> sqrt(start_of(square)), pm)
        @constraint(pm.model, vm * vm == square)
        JuMP.set_lower_bound(vm, 0.0)
        vm
    end
end

"A variable that equals `curve(x)`, with exact derivatives. The copies of a grid in an N-1 network share it."
function on_curve(pm::Model, curve::Curve, x::VariableRef)
    return shared(pm, :curve, curve, x) do
        y = derived_variable(() -> GridStep.value_at(curve, start_of(x)), pm)
        derivatives = map(order -> (at -> GridStep.evaluate(curve, Float64(at))[order]), (1, 2, 3))
        name = Symbol(:curve_, JuMP.index(y).value)
        @constraint(pm.model, y == JuMP.add_nonlinear_operator(pm.model, 1, derivatives...; name)(x))
        y
    end
end

"Conductance and susceptance of an entry that follows a control."
function entry_admittance(pm::Model, entry::GridStep.Entry)
    x = variables(pm, :x)[entry.control]
    return on_curve(pm, entry.conductance, x), on_curve(pm, entry.susceptance, x)
end

"x to a power, as an expression that is quadratic at most."
function power_of(pm::Model, x::VariableRef, power::Int)
    power == 1 && return convert(QuadExpr, x)
    power == 2 && return x * x
    return shared(() -> lifted(pm, power_of(pm, x, power - 1)), pm, :power, x, power - 1) * x
end
