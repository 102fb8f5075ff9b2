# Changing a model in place: its injections, its candidates, its objective and its start.

const LEAST_VM_PU = 0.1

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

function hold!(pm::Model, name::Symbol, values::AbstractArray{Float64})
    variables = var(pm, name)::Vector{VariableRef}
    for k in eachindex(variables)
        hold!(variables[k], values[k])
    end
end

function set_point!(pm::Model, point::Points)
    hold!(pm, :p_demand, real(point.demand))
    hold!(pm, :q_demand, imag(point.demand))
    hold!(pm, :p_generation, point.generation)
    hold!(pm, :p_gain, real(point.gain))
    hold!(pm, :q_gain, imag(point.gain))
end

"Hold what each kind of bus holds, and start the rest at `voltages`."
function set_voltages!(pm::Model, grid::Grid, point::Points, voltages::Vector{ComplexF64}; limited::Bool)
    for (i, kind) in enumerate(grid.bus_kind)
        bus, vm, va = ref(pm, :bus, i), var(pm, :vm, i), var(pm, :va, i)
        for same in (i, get(bus, "twins", ())...)
            JuMP.set_start_value(var(pm, :vm, same), abs(voltages[i]))
            JuMP.set_start_value(var(pm, :va, same), angle(voltages[i]))
        end
        if kind in (PV, SLACK)
            hold!(vm, abs(point.v_set[i]))
        elseif limited
            bound!(vm, max(LEAST_VM_PU, bus["vmin"]), Float64(bus["vmax"]))
        else
            bound!(vm, LEAST_VM_PU, Inf)
        end
        kind in (SLACK, ANGLE) && hold!(va, angle(point.v_set[i]))
        # Its active power is in `p_generation`, as at any other bus.
        kind == PV && hold!(var(pm, :pg, only(ref(pm, :bus_gens, i))), 0.0)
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
function set_movement!(pm::Model, k::Int, lower, upper, rest, weight, start)
    up, down = var(pm, :up)[k], var(pm, :down)[k]
    hold!(var(pm, :rest)[k], rest)
    if weight > 0 && lower < rest < upper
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

"Σ weight · |x − rest| and the polynomial, as `[power + 1, control]`, without its constant."
function set_objective!(pm::Model, weight::Vector{Float64}, polynomial::Matrix{Float64})
    cost = zero(JuMP.QuadExpr)
    for (k, x) in enumerate(var(pm, :x))
        JuMP.add_to_expression!(cost, weight[k], var(pm, :up)[k])
        JuMP.add_to_expression!(cost, weight[k], var(pm, :down)[k])
        for power in 1:size(polynomial, 1)-1
            coefficient = polynomial[power+1, k]
            coefficient == 0 || JuMP.add_to_expression!(cost, coefficient * power_of(pm, x, power))
        end
    end
    JuMP.set_objective(pm.model, JuMP.MOI.MIN_SENSE, cost)
end

"Start every other variable where the voltages and the controls put it."
function complete_start!(pm::Model, grid::Grid, point::Points)
    for (variable, start) in get(pm.ext, :derived, ())
        JuMP.set_start_value(variable, start())
    end
    flow, setting = GridStep.Flow{Float64}(grid), Float64[start_of(x) for x in var(pm, :x)]
    GridStep.prepare!(flow, grid, point, reshape(setting, :, 1), 1:1)
    for i in 1:bus_count(grid)
        flow.v[i] = GridStep.Phasor(start_of(var(pm, :vm, i)) * cis(start_of(var(pm, :va, i))))
    end
    for (k, branch) in enumerate(grid.branches), (side, arc) in enumerate(arcs_of(pm, k))
        power = flow.v[branch.ends[side]] * conj(GridStep.end_current(flow, branch, side))
        JuMP.set_start_value(var(pm, :p, arc), power.re)
        JuMP.set_start_value(var(pm, :q, arc), power.im)
    end
    GridStep.find_currents!(flow, grid)
    for (g, generator) in ref(pm, :gen)
        i = generator["gen_bus"]
        sent = flow.v[i] * conj(flow.current[i])
        drawn(name) = JuMP.value(start_of, var(pm, name)[i])
        grid.bus_kind[i] == SLACK && JuMP.set_start_value(var(pm, :pg, g), sent.re + drawn(:p_drawn))
        JuMP.set_start_value(var(pm, :qg, g), sent.im + drawn(:q_drawn))
    end
end
