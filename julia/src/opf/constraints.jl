# The constraints that PowerModels does not have, or has only for constant data.

"The relaxed binaries of a stepwise control sum to one, and mix its levels."
function constraint_control_level(pm::Model, k::Int)
    x, a, level = var(pm, :x)[k], var(pm, :a)[k], var(pm, :level)[k]
    isempty(a) && return
    @constraint(pm.model, sum(a) == 1)
    @constraint(pm.model, x == sum(level[l] * a[l] for l in eachindex(a)))
end

function constraint_control_movement(pm::Model, k::Int)
    x, rest, up, down = (var(pm, name)[k] for name in (:x, :rest, :up, :down))
    @constraint(pm.model, x == rest + up - down)
end

"A demand at 1 pu, as it is under ZIP shares."
function at_voltage(pm::Model, demand, vm::VariableRef, linear::Float64, square::Float64)
    linear == square == 0 && return demand
    return lifted(pm, demand) * lifted(pm, 1 + linear * (vm - 1) + square * (vm * vm - 1))
end

"For each bus, the active and the reactive power that its demand, units and switched shunts draw."
function expression_withdrawal(pm::Model, grid::Grid)
    x, vm, buses = var(pm, :x), var(pm, :vm), 1:bus_count(grid)
    demand = [convert(JuMP.QuadExpr, var(pm, name)[i]) for i in buses, name in (:p_demand, :q_demand)]
    other = [zero(JuMP.QuadExpr) for _ in buses, _ in 1:2]
    for (term, injection) in enumerate(grid.injections), (part, gain) in enumerate((:p_gain, :q_gain))
        target = injection.in_demand ? demand : other
        target[injection.bus, part] -= var(pm, gain)[term] * x[injection.control]
    end
    for law in grid.laws
        argument = law.control == FOLLOWS_VOLTAGE ? vm[law.bus] : x[law.control]
        demand[law.bus, 2] -= on_curve(pm, law.curve, argument)
    end
    for entry in grid.entries[grid.shunt_entries]
        (g, b), square = entry_admittance(pm, entry), lifted(pm, vm[entry.row] * vm[entry.row])
        other[entry.row, 1] += g * square
        other[entry.row, 2] -= b * square
    end
    shares = grid.zip_shares
    function drawn(i::Int, part::Int)
        return at_voltage(pm, demand[i, part], vm[i], shares[2part-1, i], shares[2part, i]) + other[i, part]
    end
    var(pm)[:p_drawn] = [drawn(i, 1) - var(pm, :p_generation)[i] for i in buses]
    var(pm)[:q_drawn] = [drawn(i, 2) for i in buses]
end

"PowerModels' own balance, given expressions where its template would give the loads' constants."
function constraint_power_balance(pm::Model, i::Int)
    twins = get(ref(pm, :bus, i), "twins", Int[])
    arcs = reduce(vcat, (ref(pm, :bus_arcs, twin) for twin in twins); init = ref(pm, :bus_arcs, i))
    shunts(field) = Dict{Int,Float64}(k => ref(pm, :shunt, k, field) for k in ref(pm, :bus_shunts, i))
    PowerModels.constraint_power_balance(
        pm, NETWORK, i, arcs, ref(pm, :bus_arcs_dc, i), ref(pm, :bus_arcs_sw, i), ref(pm, :bus_gens, i),
        ref(pm, :bus_storage, i), Dict(i => var(pm, :p_drawn)[i]), Dict(i => var(pm, :q_drawn)[i]),
        shunts("gs"), shunts("bs"),
    )
    for twin in twins, name in (:vm, :va)
        @constraint(pm.model, var(pm, name, twin) == var(pm, name, i))
    end
end

function arcs_of(pm::Model, k::Int)
    from, to = ref(pm, :branch, k, "f_bus"), ref(pm, :branch, k, "t_bus")
    return (k, from, to), (k, to, from)
end

"Ohm's law at one end of any two-port. Each admittance is a pair of numbers or of variables."
function constraint_ohms_two_port(pm::Model, arc, (g_own, b_own), (g, b))
    _, here, there = arc
    p, q, u, w = var(pm, :p, arc), var(pm, :q, arc), var(pm, :vm, here), var(pm, :vm, there)
    α, β = var(pm, :va, here), var(pm, :va, there)
    @nonlinear_constraint(pm.model, p == g_own * u^2 + u * w * (g * cos(α - β) + b * sin(α - β)))
    @nonlinear_constraint(pm.model, q == -b_own * u^2 + u * w * (g * sin(α - β) - b * cos(α - β)))
end

"PowerModels' own branch where it fits, which is unless a tap moves it or its two directions differ."
function constraint_ohms(pm::Model, grid::Grid, k::Int)
    branch = grid.branches[k]
    if branch.first_entry == 0 && !haskey(ref(pm, :branch, k), "admittance")
        PowerModels.constraint_ohms_yt_from(pm, k)
        PowerModels.constraint_ohms_yt_to(pm, k)
        return
    end
    y_ff, y_ft, y_tf, y_tt = map(1:4) do part
        y, entry = branch.admittance[part], branch.first_entry + part - 1
        branch.first_entry == 0 ? (y.re, y.im) : entry_admittance(pm, grid.entries[entry])
    end
    from_arc, to_arc = arcs_of(pm, k)
    constraint_ohms_two_port(pm, from_arc, y_ff, y_ft)
    constraint_ohms_two_port(pm, to_arc, y_tt, y_tf)
end

"PowerModels has one current limit for a branch, and a transformer's two ends differ."
function constraint_current_limit_end(pm::Model, arc, limit::Float64)
    p, q, vm = var(pm, :p, arc), var(pm, :q, arc), var(pm, :vm, arc[2])
    @constraint(pm.model, p^2 + q^2 <= limit^2 * vm^2)
end

function constraint_loading_limits(pm::Model, k::Int)
    branch, (from_arc, to_arc) = ref(pm, :branch, k), arcs_of(pm, k)
    from_limit, to_limit = Float64(branch["limit_fr"]), Float64(branch["limit_to"])
    if branch["limits_power"]
        from_limit < UNBOUNDED && PowerModels.constraint_thermal_limit_from(pm, NETWORK, from_arc, from_limit)
        to_limit < UNBOUNDED && PowerModels.constraint_thermal_limit_to(pm, NETWORK, to_arc, to_limit)
    elseif from_limit == to_limit < UNBOUNDED
        constraint_current_limits(pm, from_arc, to_arc, from_limit)
    else
        from_limit < UNBOUNDED && constraint_current_limit_end(pm, from_arc, from_limit)
        to_limit < UNBOUNDED && constraint_current_limit_end(pm, to_arc, to_limit)
    end
end

function constraint_angle_limits(pm::Model, k::Int)
    least, most = ref(pm, :branch, k, "angmin"), ref(pm, :branch, k, "angmax")
    if least > -UNBOUNDED || most < UNBOUNDED
        PowerModels.constraint_voltage_angle_difference(pm, NETWORK, arcs_of(pm, k)[1], least, most)
    end
end
