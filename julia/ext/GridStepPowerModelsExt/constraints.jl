# The constraints and expressions that PowerModels does not have, or has only for constant data.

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

"A PV bus holds the magnitude of its voltage, and a slack its angle too. A control may set the magnitude."
function constraint_held_voltage(pm::Model, grid::Grid, i::Int)
    grid.bus_kind[i] == PQ && return
    (vr, vi), (vm, cosine, sine) = voltage(pm, i), var(pm, :v_set)[i]
    for (bus, control) in grid.controlled_voltages
        bus == i && (vm = variables(pm, :x)[control])
    end
    if grid.bus_kind[i] == SLACK
        @constraint(pm.model, vr == vm * cosine)
        @constraint(pm.model, vi == vm * sine)
    else
        @constraint(pm.model, voltage_squared(pm, i) == vm * vm)
    end
end

"Rows `lower ≤ Σ value · x ≤ upper`, bounded anew for each solve. `places` holds (row, control), from 0."
function constraint_couplings(pm::Model, count::Int, places::Matrix{Int}, values::Vector{Float64})
    rows, x = [zero(JuMP.AffExpr) for _ in 1:count], variables(pm, :x)
    for (k, value) in enumerate(values)
        JuMP.add_to_expression!(rows[places[1, k]+1], value, x[places[2, k]+1])
    end
    pm.ext[:couplings] = [@constraint(pm.model, row in MOI.Interval(0.0, 0.0)) for row in rows]
end

"A demand at 1 pu, as it is at bus i under ZIP shares."
function at_voltage(pm::Model, demand::QuadExpr, i::Int, linear::Float64, square::Float64)
    linear == square == 0 && return demand
    vm = voltage_magnitude(pm, i)
    return lifted(pm, demand) * lifted(pm, 1 + linear * (vm - 1) + square * (vm * vm - 1))
end

"For each bus, the active and the reactive power that its demand, units and switched shunts draw."
function expression_withdrawal(pm::Model, grid::Grid)
    x, buses = variables(pm, :x), 1:bus_count(grid)
    demand = QuadExpr[variables(pm, name)[i] for i in buses, name in (:p_demand, :q_demand)]
    other = [zero(QuadExpr) for _ in buses, _ in 1:2]
    for (term, injection) in enumerate(grid.injections), (part, gain) in enumerate((:p_gain, :q_gain))
        target = injection.in_demand ? demand : other
        target[injection.bus, part] -= variables(pm, gain)[term] * x[injection.control]
    end
    for law in grid.laws
        argument = law.control == FOLLOWS_VOLTAGE ? voltage_magnitude(pm, law.bus) : x[law.control]
        demand[law.bus, 2] -= on_curve(pm, law.curve, argument)
    end
    for entry in grid.entries[grid.shunt_entries]
        (g, b), square = entry_admittance(pm, entry), lifted_product(pm, entry.row, entry.row, 1)
        other[entry.row, 1] += g * square
        other[entry.row, 2] -= b * square
    end
    shares = grid.zip_shares
    function drawn(i::Int, part::Int)
        return at_voltage(pm, demand[i, part], i, shares[2part-1, i], shares[2part, i]) + other[i, part]
    end
    var(pm)[:p_drawn] = [drawn(i, 1) - variables(pm, :p_generation)[i] for i in buses]
    var(pm)[:q_drawn] = [drawn(i, 2) for i in buses]
end

"PowerModels' key of a branch's end. The two ends of a loop would share one, so its to end counts below 0."
function arc_of(grid::Grid, k::Int, side::Int)
    from, to = grid.branches[k].ends
    return side == 1 ? (k, from, to) : (from == to ? -k : k, to, from)
end

"The places in `Branch.admittance` of an end's own admittance and of the mutual one."
own_and_mutual(side::Int) = side == 1 ? (1, 2) : (4, 3)

"The admittances of a tapped branch's end, as pairs of variables."
function tapped_admittances(pm::Model, grid::Grid, branch::GridStep.Branch, side::Int)
    return map(part -> entry_admittance(pm, grid.entries[branch.first_entry+part-1]), own_and_mutual(side))
end

"The power into one end of a branch. Any constant two-port is, seen from that end, a PowerModels line."
function expression_end_power(pm::Model, grid::Grid, k::Int, side::Int)
    branch, arc = grid.branches[k], arc_of(grid, k, side)
    _, here, there = arc
    if branch.first_entry == 0
        own, mutual = map(part -> branch.admittance[part], own_and_mutual(side))
        shunt = own + mutual
        PowerModels.expression_branch_power_ohms_yt_from(
            pm, NETWORK, here, there, arc, arc_of(grid, k, 3 - side), -mutual.re, -mutual.im,
            shunt.re, shunt.im, 1.0, 0.0, 1.0,
        )
    else
        (g_own, b_own), (g, b) = tapped_admittances(pm, grid, branch, side)
        w = lifted_product(pm, here, here, 1)
        wr, wi = lifted_product(pm, branch.ends..., 1), (3 - 2side) * lifted_product(pm, branch.ends..., 2)
        var(pm, :p)[arc] = g_own * w + g * wr + b * wi
        var(pm, :q)[arc] = g * wi - b * wr - b_own * w
    end
    push!(pm.ext[:bus_arcs][here], arc)
end

"PowerModels' own balance, given expressions where its template would give the loads' constants."
function constraint_power_balance(pm::Model, grid::Grid, i::Int)
    PowerModels.constraint_power_balance(
        pm, NETWORK, i, pm.ext[:bus_arcs][i], ref(pm, :bus_arcs_dc, i), ref(pm, :bus_arcs_sw, i),
        ref(pm, :bus_gens, i), ref(pm, :bus_storage, i), Dict(i => var(pm, :p_drawn)[i]),
        Dict(i => var(pm, :q_drawn)[i]), Dict(i => real(grid.shunt[i])), Dict(i => imag(grid.shunt[i])),
    )
end
