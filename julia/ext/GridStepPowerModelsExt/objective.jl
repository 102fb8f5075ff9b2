# The objective of gridstep/core/objective.py: prices on movement, and convex cost curves.

"For each item a polynomial, as `[power + 1, item]`, plus rise · max(0, value − at) for each of its kinks."
struct Costs
    polynomial::Matrix{Float64}
    kink_item::Vector{Int}  # counted from 0
    kink_at::Vector{Float64}
    kink_rise::Vector{Float64}
end

"How far a variable is past a kink: `past ≥ variable − at`, and `past ≥ 0`."
struct Kink
    past::VariableRef
    constraint::JuMP.ConstraintRef
end

kinks(pm::Model) = get!(Dict{Tuple{VariableRef,Int},Kink}, pm.ext, :kinks)::Dict{Tuple{VariableRef,Int},Kink}

"The variable for the `number`th kink of this one."
function past_kink!(pm::Model, variable::VariableRef, number::Int, at::Float64)
    kink = get!(kinks(pm), (variable, number)) do
        past = JuMP.@variable(pm.model)
        constraint = @constraint(pm.model, variable - past <= at)
        start() = max(start_of(variable) - JuMP.normalized_rhs(constraint), 0.0)
        push!(derived_variables(pm), past => start)
        Kink(past, constraint)
    end
    JuMP.set_normalized_rhs(kink.constraint, at)
    bound!(kink.past, 0.0, Inf)
    return kink.past
end

"`variable_of(item)` is called only for the items that have a cost. Constants are left out."
function add_costs!(variable_of::Function, total::QuadExpr, pm::Model, costs::Costs)
    for item in axes(costs.polynomial, 2), power in 1:size(costs.polynomial, 1)-1
        factor = costs.polynomial[power+1, item]
        factor == 0 || JuMP.add_to_expression!(total, factor, power_of(pm, variable_of(item), power))
    end
    counts = zeros(Int, size(costs.polynomial, 2))
    for (item, at, rise) in zip(costs.kink_item .+ 1, costs.kink_at, costs.kink_rise)
        rise == 0 && continue
        counts[item] += 1
        JuMP.add_to_expression!(total, rise, past_kink!(pm, variable_of(item), counts[item], at))
    end
end

function set_objective!(reading::Function, pm::Model, up, down, costs::Costs, reading_costs::Costs)
    for kink in values(kinks(pm))  # those of an earlier objective bind nothing
        JuMP.set_normalized_rhs(kink.constraint, UNBOUNDED)
        bound!(kink.past, 0.0, 0.0)
    end
    total, x = zero(QuadExpr), variables(pm, :x)
    for (prices, name) in ((up, :up), (down, :down)), (price, move) in zip(prices, variables(pm, name))
        JuMP.add_to_expression!(total, price, move)
    end
    add_costs!(k -> x[k], total, pm, costs)
    add_costs!(reading, total, pm, reading_costs)
    JuMP.set_objective(pm.model, MOI.MIN_SENSE, total)
end
