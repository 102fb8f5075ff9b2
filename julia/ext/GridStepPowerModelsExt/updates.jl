# Changing a model in place: its injections, its candidates, its objective and its start.

"Ipopt takes a bound of this size as absent, and JuMP refuses an infinite one."
const UNBOUNDED = 1e20

function bound!(variable::VariableRef, lower::Float64, upper::Float64)
    JuMP.set_lower_bound(variable, max(lower, -UNBOUNDED))
    JuMP.set_upper_bound(variable, min(upper, UNBOUNDED))
    return nothing
end

function hold!(variable::VariableRef, value::Float64)
    bound!(variable, value, value)
    JuMP.set_start_value(variable, value)
    return nothing
end

hold!(variables::Vector{VariableRef}, values::AbstractArray{Float64}) = foreach(hold!, variables, values)

function set_point!(pm::Model, grid::Grid, point::Points)
    hold!(variables(pm, :p_demand), real(point.demand))
    hold!(variables(pm, :q_demand), imag(point.demand))
    hold!(variables(pm, :p_generation), point.generation)
    hold!(variables(pm, :p_gain), real(point.gain))
    hold!(variables(pm, :q_gain), imag(point.gain))
    for (i, held) in var(pm, :v_set)
        v = point.v_set[i]
        hold!(held, [abs(v), cos(angle(v)), sin(angle(v))])
        # Its active power is in `p_generation`, as at any other bus.
        grid.bus_kind[i] == PV && hold!(var(pm, :pg, i), 0.0)
    end
end

"The weights that mix the two levels next to `x` into it."
function mixture(levels::Vector{Float64}, x::Float64)
    weights = zeros(length(levels))
    below = something(findlast(level -> level <= x, levels), findfirst(!isnan, levels))
    above = something(findfirst(level -> level >= x, levels), below)
    share = levels[above] > levels[below] ? (x - levels[below]) / (levels[above] - levels[below]) : 0.0
    weights[below] += 1 - share
    weights[above] += share
    return weights
end

"Allow a control its range and its levels. A dropped level is NaN, and its `a` is fixed at zero."
function set_candidates!(pm::Model, k::Int, lower, upper, given::Vector{Float64}, start)
    x, a, level = var(pm, :x)[k], var(pm, :a)[k], var(pm, :level)[k]
    JuMP.set_start_value(x, start)
    isempty(a) && return bound!(x, lower, upper)
    something(findlast(!isnan, given), 0) <= length(a) || error("control $(k - 1) has more levels than slots")
    offered = all(isnan, given) ? unique([lower, upper]) : given
    levels = Float64[get(offered, l, NaN) for l in eachindex(a)]
    for (l, weight) in enumerate(mixture(levels, start))
        dropped = isnan(levels[l])
        hold!(level[l], dropped ? 0.0 : levels[l])
        bound!(a[l], 0.0, dropped ? 0.0 : Inf)  # a ≤ 1 follows from their sum
        JuMP.set_start_value(a[l], weight)
    end
    # A bound that only repeats the levels' hull would leave Ipopt's multipliers undetermined.
    least, most = extrema(filter(!isnan, levels))
    bound!(x, lower > least ? lower : -Inf, upper < most ? upper : Inf)
end

"Both `up` and `down` are needed only where the control is priced and may lie on either side of its rest."
function set_movement!(pm::Model, k::Int, lower, upper, rest, is_priced::Bool, start)
    up, down = var(pm, :up)[k], var(pm, :down)[k]
    hold!(var(pm, :rest)[k], rest)
    if is_priced && lower < rest < upper
        for (variable, distance) in ((up, start - rest), (down, rest - start))
            bound!(variable, 0.0, Inf)
            JuMP.set_start_value(variable, max(distance, 0.0))
        end
    else
        used, unused, distance = lower >= rest ? (up, down, start - rest) : (down, up, rest - start)
        bound!(used, -Inf, Inf)
        JuMP.set_start_value(used, distance)
        hold!(unused, 0.0)
    end
end

function set_couplings!(pm::Model, lower::Vector{Float64}, upper::Vector{Float64})
    for (k, constraint) in enumerate(pm.ext[:couplings])
        MOI.set(pm.model, MOI.ConstraintSet(), constraint, MOI.Interval(lower[k], upper[k]))
    end
end

"Start the voltages at those of `flow`, and every other variable where they and the controls put it."
function set_start!(pm::Model, grid::Grid, flow::GridStep.Flow{Float64})
    for (i, v) in enumerate(flow.v)
        foreach(JuMP.set_start_value, voltage(pm, i), (v.re, v.im))
    end
    GridStep.find_currents!(flow, grid)
    for (i, kind) in enumerate(grid.bus_kind)
        kind == PQ && continue
        power = GridStep.source_power(flow, grid, i)
        kind == SLACK && JuMP.set_start_value(var(pm, :pg, i), power.re)
        JuMP.set_start_value(var(pm, :qg, i), power.im)
    end
    for (variable, start) in derived_variables(pm)
        JuMP.set_start_value(variable, start()::Float64)
    end
end
