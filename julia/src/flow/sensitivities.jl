# How each quantity changes with each control, from the factorisation of a solved power flow.

"How the current mismatch of one bus changes with one control."
struct Push
    bus::Int
    control::Int
    change::Scalar
end

function admittance_slope(entry::Entry, flow::Flow{Float64})
    position = flow.setting[entry.control]
    return Phasor(slope_at(entry.conductance, position), slope_at(entry.susceptance, position))
end

function find_pushes(flow::Flow{Float64}, grid::Grid, points::Points)
    pushes = sizehint!(Push[], length(grid.injections) + length(grid.laws) + length(grid.entries))
    function feed!(bus::Int, control::Int, power::Scalar, in_demand::Bool)
        v = flow.v[bus]
        fed = in_demand ? at_voltage(power, grid, bus, magnitude(v)) : power
        push!(pushes, Push(bus, control, current_of(fed, v) * -1.0))
    end
    for (term, injection) in enumerate(grid.injections)
        feed!(injection.bus, injection.control, Phasor(points.gain[term]), injection.in_demand)
    end
    for law in grid.laws
        law.control == FOLLOWS_VOLTAGE && continue
        feed!(law.bus, law.control, reactive(slope_at(law.curve, flow.setting[law.control])), true)
    end
    for entry in grid.entries
        push!(pushes, Push(entry.row, entry.control, admittance_slope(entry, flow) * flow.v[entry.column]))
    end
    return pushes
end

"The change of the voltages with each of these controls, one in each lane."
function voltage_changes!(work::Workspace, grid::Grid, pushes::Vector{Push}, controls::UnitRange{Int})
    right = fill!(work.chunk.mismatch, zero(Phasor{Lanes}))
    for push in pushes
        push.control in controls || continue
        equations = for_kind(Block(1.0, 0.0, 0.0, 1.0), grid.bus_kind[push.bus], work.single.v[push.bus])
        only_here = gather(k -> Float64(k == push.control - first(controls) + 1), Lanes)
        right[push.bus] -= equations * push.change * only_here
    end
    return solve!(right, work.lu, grid.pattern)
end

"A quantity's change is `inner(by_from, dv[from]) + inner(by_to, dv[to])`."
struct Reading
    from::Int
    to::Int
    by_from::Scalar
    by_to::Scalar
end

"A loading's change is `inner(direction, change of current)`, apart from the voltage in a power limit."
function loading_direction(flow::Flow{Float64}, branch::Branch, side::Int)
    current = end_current(flow, branch, side)
    vm = branch.limits_power ? magnitude(flow.v[branch.ends[side]]) : 1.0
    # A current of zero has no direction, and is far from its limit.
    return current * (vm * branch.per_rating[side] / max(magnitude(current), 1e-12))
end

function find_readings(work::Workspace, grid::Grid)
    readings = Vector{Reading}(undef, quantity_count(grid))
    flow, quantities, row = work.single, work.quantities, bus_count(grid)
    for bus in 1:row
        readings[bus] = Reading(bus, bus, flow.v[bus] * (1.0 / quantities[bus]), zero(Scalar))
    end
    for side in 1:2, branch in grid.branches
        row += 1
        direction, (y_from, y_to) = loading_direction(flow, branch, side), end_admittances(flow, branch, side)
        by_from, by_to = direction * conj(y_from), direction * conj(y_to)
        if branch.limits_power
            bus = branch.ends[side]
            by_voltage = flow.v[bus] * (quantities[row] / quantities[bus]^2)
            by_from, by_to = side == 1 ? (by_from + by_voltage, by_to) : (by_from, by_to + by_voltage)
        end
        readings[row] = Reading(branch.ends[1], branch.ends[2], by_from, by_to)
    end
    return readings
end

@noinline function read_changes!(changes::Vector{Lanes}, readings::Vector{Reading}, dv::Vector{Phasor{Lanes}})
    @inbounds for (row, reading) in enumerate(readings)
        changes[row] = inner(reading.by_from, dv[reading.from]) + inner(reading.by_to, dv[reading.to])
    end
    return changes
end

"A tap also changes its own branch's current directly."
function add_tap_changes!(gradient::Matrix{Float64}, flow::Flow{Float64}, grid::Grid)
    row = bus_count(grid)
    for side in 1:2, branch in grid.branches
        row += 1
        branch.first_entry == 0 && continue
        for entry in view(grid.entries, branch.first_entry+2side-2:branch.first_entry+2side-1)
            change = admittance_slope(entry, flow) * flow.v[entry.column]
            gradient[entry.control, row] += inner(loading_direction(flow, branch, side), change)
        end
    end
end

"Fill `gradient[control, quantity]` for the flow that was just solved in `work.single`."
function find_gradient!(gradient::Matrix{Float64}, work::Workspace, grid::Grid, points::Points)
    check_size("gradient", gradient, (grid.control_count, quantity_count(grid)))
    pushes = find_pushes(work.single, grid, points)
    readings = find_readings(work, grid)
    for start in 1:WIDTH:grid.control_count
        controls = start:min(start + WIDTH - 1, grid.control_count)
        dv = voltage_changes!(work, grid, pushes, controls)
        changes = read_changes!(work.chunk_quantities, readings, dv)
        @inbounds for row in eachindex(changes), k in 1:WIDTH
            k <= length(controls) && (gradient[start+k-1, row] = lane(changes[row], k))
        end
    end
    add_tap_changes!(gradient, work.single, grid)
    return gradient
end
