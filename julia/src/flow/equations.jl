# The power flow equations in real and imaginary voltages. A PQ bus balances its current, a PV bus the part
# of it that is in phase with the voltage, and a slack bus holds its voltage. In this form only the
# Jacobian's diagonal depends much on the point, so one factorisation serves a whole batch.

"The state of one power flow, or with `T = Lanes` of a chunk of them."
struct Flow{T<:Value}
    setting::Vector{T}
    feed_in::Vector{Phasor{T}}  # the part of the injection that follows the ZIP shares, at 1 pu
    generation::Vector{Phasor{T}}
    v_set::Vector{Phasor{T}}
    y::Vector{Phasor{T}}  # by entry
    v::Vector{Phasor{T}}
    current::Vector{Phasor{T}}
    mismatch::Vector{Phasor{T}}
end

function Flow{T}(grid::Grid) where {T}
    n, blank = bus_count(grid), count -> zeros(Phasor{T}, count)
    setting = Vector{T}(undef, grid.control_count)
    y = blank(length(grid.entries))
    return Flow{T}(setting, blank(n), blank(n), blank(n), y, blank(n), blank(n), blank(n))
end

"Spare lanes repeat the last column."
@inline column_of(columns::UnitRange{Int}, k::Int) = min(first(columns) + k - 1, last(columns))

@inline function take(::Type{T}, values::Matrix{Float64}, row::Int, columns::UnitRange{Int}) where {T}
    size(values, 2) == 1 && return convert(T, @inbounds values[row])
    return gather(k -> @inbounds(values[row, column_of(columns, k)]), T)
end

@inline function take(::Type{T}, values::Matrix{ComplexF64}, row::Int, columns::UnitRange{Int}) where {T}
    size(values, 2) == 1 && return convert(Phasor{T}, Phasor(@inbounds values[row]))
    re = gather(k -> real(@inbounds values[row, column_of(columns, k)]), T)
    return Phasor(re, gather(k -> imag(@inbounds values[row, column_of(columns, k)]), T))
end

@inline reactive(q::T) where {T<:Value} = Phasor{T}(0.0, q)

"Take the injections and admittances of these columns."
function prepare!(flow::Flow{T}, grid::Grid, points::Points, settings, columns::UnitRange{Int}) where {T}
    x = flow.setting
    @inbounds for control in eachindex(x)
        x[control] = take(T, settings, control, columns)
    end
    @inbounds for bus in 1:bus_count(grid)
        flow.feed_in[bus] = take(T, points.demand, bus, columns) * -1.0
        flow.generation[bus] = Phasor{T}(take(T, points.generation, bus, columns), 0.0)
        grid.bus_kind[bus] == PQ || (flow.v_set[bus] = take(T, points.v_set, bus, columns))
    end
    @inbounds for (bus, control) in grid.controlled_voltages
        flow.v_set[bus] = direction(flow.v_set[bus]) * x[control]
    end
    @inbounds for (term, injection) in enumerate(grid.injections)
        target = injection.in_demand ? flow.feed_in : flow.generation
        target[injection.bus] += take(T, points.gain, term, columns) * x[injection.control]
    end
    for law in grid.laws
        law.control == FOLLOWS_VOLTAGE && continue
        flow.feed_in[law.bus] += reactive(value_at(law.curve, x[law.control]))
    end
    for (k, entry) in enumerate(grid.entries)
        position = x[entry.control]
        y = Phasor(value_at(entry.conductance, position), value_at(entry.susceptance, position))
        flow.y[k] = grid.entry_is_live[k] ? y : zero(Phasor{T})
    end
end

"A power at 1 pu, as it is at `vm` under the bus's ZIP shares."
@inline function at_voltage(power::Phasor, grid::Grid, bus::Int, vm::Value)
    shares, linear, square = grid.zip_shares, vm - 1.0, vm * vm - 1.0
    return Phasor(
        power.re * (1.0 + shares[1, bus] * linear + shares[2, bus] * square),
        power.im * (1.0 + shares[3, bus] * linear + shares[4, bus] * square),
    )
end

function feed_in_with_laws(flow::Flow, grid::Grid, bus::Int, vm::Value)
    power = flow.feed_in[bus]
    for curve in grid.voltage_laws[bus]
        power += reactive(value_at(curve, vm))
    end
    return power
end

@noinline function voltage_dependent_feed_in(flow::Flow, grid::Grid, bus::Int)
    vm = magnitude(flow.v[bus])
    return at_voltage(feed_in_with_laws(flow, grid, bus, vm), grid, bus, vm)
end

"How a bus's injection changes with its voltage magnitude."
function injection_slope(flow::Flow{Float64}, grid::Grid, bus::Int, vm::Float64)
    shares, power = grid.zip_shares, feed_in_with_laws(flow, grid, bus, vm)
    slope = Phasor(
        power.re * (shares[1, bus] + 2shares[2, bus] * vm),
        power.im * (shares[3, bus] + 2shares[4, bus] * vm),
    )
    for curve in grid.voltage_laws[bus]
        slope += at_voltage(reactive(slope_at(curve, vm)), grid, bus, vm)
    end
    return slope
end

function find_currents!(flow::Flow, grid::Grid)
    v, current, y = flow.v, flow.current, grid.y
    @inbounds for bus in eachindex(v)
        total = Block(y[bus]) * v[bus]
        for link in grid.rows[bus]
            other, slot = grid.links[link]
            total = madd(Block(y[slot]), v[other], total)
        end
        current[bus] = total
    end
    @inbounds for (k, entry) in enumerate(grid.entries)
        current[entry.row] += flow.y[k] * v[entry.column]
    end
end

@inline function current_mismatch(flow::Flow, bus::Int, feed_in::Phasor)
    return @inbounds flow.current[bus] - current_of(feed_in + flow.generation[bus], flow.v[bus])
end

function find_mismatch!(flow::Flow, grid::Grid)
    find_currents!(flow, grid)
    mismatch = flow.mismatch
    @inbounds for bus in eachindex(mismatch)
        if grid.follows_voltage[bus]
            mismatch[bus] = current_mismatch(flow, bus, voltage_dependent_feed_in(flow, grid, bus))
        else
            mismatch[bus] = current_mismatch(flow, bus, flow.feed_in[bus])
        end
        if grid.bus_kind[bus] == PV
            v = flow.v[bus]
            mismatch[bus] = Phasor(inner(v, mismatch[bus]), magnitude(v) - magnitude(flow.v_set[bus]))
        elseif grid.bus_kind[bus] == SLACK
            mismatch[bus] = flow.v[bus] - flow.v_set[bus]
        end
    end
end

"A block of the current balance's Jacobian, as a block of the equations that this kind of bus has."
@inline function for_kind(block::Block, kind::Int, v::Scalar)
    kind == PV && return Block(v.re, v.im, 0.0, 0.0) * block
    return kind == SLACK ? Block(0.0, 0.0, 0.0, 0.0) : block
end

"""
The Jacobian where the mismatch was just found. Its diagonal takes the current that flows, not the one
that should: the two agree at a solution, and before it this gives the steps of the usual power equations.
"""
function find_jacobian!(blocks::Vector{Block}, flow::Flow{Float64}, grid::Grid)
    @inbounds for slot in eachindex(blocks)
        blocks[slot] = Block(grid.y[slot])
    end
    @inbounds for (k, entry) in enumerate(grid.entries)
        blocks[entry.slot] += Block(flow.y[k])
    end
    @inbounds for bus in eachindex(flow.v)
        v, kind = flow.v[bus], grid.bus_kind[bus]
        c = flow.current[bus] * v * (1.0 / inner(v, v))
        blocks[bus] += Block(c.re, c.im, c.im, -c.re)
        kind == PQ && !grid.follows_voltage[bus] && continue
        vm = magnitude(v)
        along, d = v * (1.0 / vm), current_of(injection_slope(flow, grid, bus, vm), v)
        by_magnitude = Block(d.re, 0.0, d.im, 0.0) * Block(along.re, along.im, 0.0, 0.0)
        blocks[bus] = for_kind(blocks[bus] + -by_magnitude, kind, v)
        kind == PV && (blocks[bus] += Block(0.0, 0.0, along.re, along.im))
        kind == SLACK && (blocks[bus] = Block(1.0, 0.0, 0.0, 1.0))
        for link in grid.rows[bus]
            slot = grid.links[link][2]
            blocks[slot] = for_kind(blocks[slot], kind, v)
        end
    end
    return blocks
end

"The two admittances that make up the current into a branch at its from (1) or its to (2) end."
@inline function end_admittances(flow::Flow{Float64}, branch::Branch, side::Int)
    branch.first_entry == 0 && return branch.admittance[2side-1], branch.admittance[2side]
    return flow.y[branch.first_entry+2side-2], flow.y[branch.first_entry+2side-1]
end

function end_current(flow::Flow{Float64}, branch::Branch, side::Int)
    y_from, y_to = end_admittances(flow, branch, side)
    return y_from * flow.v[branch.ends[1]] + y_to * flow.v[branch.ends[2]]
end

"The voltage magnitudes, the loadings at the from ends, those at the to ends, and the readings."
function find_quantities!(quantities::Vector{T}, flow::Flow{T}, grid::Grid) where {T}
    n, m = bus_count(grid), length(grid.branches)
    for bus in 1:n
        store_magnitude!(quantities, bus, flow.v)
    end
    @inbounds for (k, branch) in enumerate(grid.branches)
        rows, entry, y = (n + k, n + m + k), branch.first_entry, flow.y
        if entry == 0
            store_loadings!(quantities, rows, flow.v, branch, branch.admittance)
        else
            store_loadings!(quantities, rows, flow.v, branch, (y[entry], y[entry+1], y[entry+2], y[entry+3]))
        end
        for side in 1:2
            branch.limits_power && (quantities[rows[side]] *= quantities[branch.ends[side]])
        end
    end
    return store_readings!(quantities, flow, grid)
end

# These two stay apart from their loops, which LLVM would vectorise across the buses and not across the lanes.

@noinline function store_magnitude!(quantities::Vector, bus::Int, v::Vector{<:Phasor})
    @inbounds quantities[bus] = magnitude(v[bus])
    return nothing
end

@noinline function store_loadings!(quantities::Vector, rows, v::Vector{<:Phasor}, branch::Branch, y::Tuple)
    @inbounds from, to = v[branch.ends[1]], v[branch.ends[2]]
    @inbounds quantities[rows[1]] = magnitude(y[1] * from + y[2] * to) * branch.per_rating[1]
    @inbounds quantities[rows[2]] = magnitude(y[3] * from + y[4] * to) * branch.per_rating[2]
    return nothing
end
