# How quantities change with the controls, from the factorisation of a solved power flow.
#
# With J the Jacobian, the gradient is Q' J⁻¹ C plus what a control changes directly. C says how the controls
# disturb the equations, and Q how the quantities follow the voltages. Both are sparse.

"An entry of C or of Q: `number` is the control or the place of the quantity in the gradient."
struct Term
    number::Int
    bus::Int
    value::Scalar
end

function admittance_slope(entry::Entry, flow::Flow{Float64})
    position = flow.setting[entry.control]
    return Phasor(slope_at(entry.conductance, position), slope_at(entry.susceptance, position))
end

"How the current mismatch of each bus changes with each control, at fixed voltages."
function current_changes(flow::Flow{Float64}, grid::Grid, points::Points)
    changes = sizehint!(Term[], length(grid.injections) + length(grid.laws) + length(grid.entries))
    function feed!(bus::Int, control::Int, power::Scalar, in_demand::Bool)
        v = flow.v[bus]
        fed = in_demand ? at_voltage(power, grid, bus, magnitude(v)) : power
        push!(changes, Term(control, bus, current_of(fed, v) * -1.0))
    end
    for (term, injection) in enumerate(grid.injections)
        feed!(injection.bus, injection.control, Phasor(points.gain[term]), injection.in_demand)
    end
    for law in grid.laws
        law.control == FOLLOWS_VOLTAGE && continue
        feed!(law.bus, law.control, reactive(slope_at(law.curve, flow.setting[law.control])), true)
    end
    for entry in grid.entries
        push!(changes, Term(entry.control, entry.row, admittance_slope(entry, flow) * flow.v[entry.column]))
    end
    return changes
end

"C: the current changes as the equations of each kind of bus see them, and the controlled voltages."
function control_terms(flow::Flow{Float64}, grid::Grid, changes::Vector{Term})
    terms = map(changes) do (; number, bus, value)
        Term(number, bus, for_kind(Block(-1.0, 0.0, 0.0, -1.0), grid.bus_kind[bus], flow.v[bus]) * value)
    end
    for (bus, control) in grid.controlled_voltages
        grid.bus_kind[bus] == PV && push!(terms, Term(control, bus, Phasor(0.0, 1.0)))
        grid.bus_kind[bus] == SLACK && push!(terms, Term(control, bus, direction(flow.v[bus])))
    end
    return terms
end

"Collects Q, and writes the direct changes into the gradient."
struct Slopes
    flow::Flow{Float64}
    grid::Grid
    terms::Vector{Term}
    gradient::Matrix{Float64}
end

"The quantity changes by `inner(value, change of the bus's voltage)`."
add_voltage!(slopes::Slopes, place::Int, bus::Int, value::Scalar) =
    push!(slopes.terms, Term(place, bus, value))

"The quantity changes by `inner(value, change of the current into this end of the branch)`."
function add_current!(slopes::Slopes, place::Int, branch::Branch, side::Int, value::Scalar)
    (; flow, grid) = slopes
    y_from, y_to = end_admittances(flow, branch, side)
    add_voltage!(slopes, place, branch.ends[1], value * conj(y_from))
    add_voltage!(slopes, place, branch.ends[2], value * conj(y_to))
    branch.first_entry == 0 && return
    for entry in view(grid.entries, branch.first_entry+2side-2:branch.first_entry+2side-1)
        change = admittance_slope(entry, flow) * flow.v[entry.column]
        slopes.gradient[entry.control, place] += inner(value, change)
    end
end

function add_loading!(slopes::Slopes, place::Int, branch::Branch, side::Int)
    current, v = end_current(slopes.flow, branch, side), slopes.flow.v[branch.ends[side]]
    scale = branch.per_rating[side] * (branch.limits_power ? magnitude(v) : 1.0)
    # A current of zero has no direction, and is far from its limit.
    add_current!(slopes, place, branch, side, current * (scale / max(magnitude(current), 1e-12)))
    branch.limits_power || return
    by_magnitude = magnitude(current) * branch.per_rating[side]
    add_voltage!(slopes, place, branch.ends[side], direction(v) * by_magnitude)
end

"The part of `source_power` along `axis`, which is 1 for active and i for reactive power."
function add_source_power!(slopes::Slopes, place::Int, bus::Int, axis::Scalar, changes::Vector{Term})
    (; flow, grid) = slopes
    v = flow.v[bus]
    by_current, by_magnitude = v * conj(axis), inner(axis, injection_slope(flow, grid, bus, magnitude(v)))
    own = axis * flow.current[bus] + by_current * conj(grid.y[bus]) - direction(v) * by_magnitude
    add_voltage!(slopes, place, bus, own)
    for (other, slot) in view(grid.links, grid.rows[bus])
        add_voltage!(slopes, place, other, by_current * conj(grid.y[slot]))
    end
    for (k, entry) in enumerate(grid.entries)
        entry.row == bus && add_voltage!(slopes, place, entry.column, by_current * conj(flow.y[k]))
    end
    for change in changes
        change.bus == bus && (slopes.gradient[change.number, place] += inner(by_current, change.value))
    end
end

function add_reading!(slopes::Slopes, place::Int, meter::Meter, changes::Vector{Term})
    (; flow, grid) = slopes
    if is_at_bus(meter)
        axis = meter.kind == BUS_P ? Phasor(1.0, 0.0) : Phasor(0.0, 1.0)
        return add_source_power!(slopes, place, only(meter.places), axis, changes)
    elseif is_current(meter)
        branch, side = grid.branches[only(meter.places)], side_of(meter)
        current = end_current(flow, branch, side)
        return add_current!(slopes, place, branch, side, current * inv(max(magnitude(current), 1e-12)))
    end
    for branch in view(grid.branches, meter.places), side in 1:2
        bus = branch.ends[side]
        v = flow.v[bus]
        if meter.kind == ANGLE
            add_voltage!(slopes, place, bus, v * Phasor(0.0, (3 - 2side) / inner(v, v)))
        else
            add_voltage!(slopes, place, bus, end_current(flow, branch, side))
            add_current!(slopes, place, branch, side, v)
        end
    end
end

function add_quantity!(slopes::Slopes, place::Int, row::Int, changes::Vector{Term})
    grid = slopes.grid
    block, index = locate(grid, row)
    if block == VM_BLOCK
        add_voltage!(slopes, place, index, direction(slopes.flow.v[index]))
    elseif block == READING_BLOCK
        add_reading!(slopes, place, grid.meters[index], changes)
    else
        add_loading!(slopes, place, grid.branches[index], block)
    end
    return nothing
end

@noinline function read_terms!(totals::Vector{Lanes}, terms::Vector{Term}, x::Vector{Phasor{Lanes}})
    fill!(totals, 0.0)
    @inbounds for term in terms
        totals[term.number] += inner(term.value, x[term.bus])
    end
    return totals
end

"Add `solver(left)' * right` to `product`, with one column of `left` in each lane."
function add_product!(product::AbstractMatrix{Float64}, solver!::F, left, right, work, grid) where {F}
    totals = Vector{Lanes}(undef, size(product, 2))
    for start in 1:WIDTH:size(product, 1)
        x, width = fill!(work.chunk.mismatch, zero(Phasor{Lanes})), min(WIDTH, size(product, 1) - start + 1)
        for term in left
            0 <= term.number - start < WIDTH || continue
            x[term.bus] += term.value * gather(k -> Float64(k == term.number - start + 1), Lanes)
        end
        read_terms!(totals, right, solver!(x, work.lu, grid.pattern))
        @inbounds for column in eachindex(totals), k in 1:WIDTH
            k <= width && (product[start+k-1, column] += lane(totals[column], k))
        end
    end
end

"""
Fill `gradient[control, place]` for the quantities `rows[place]` of the flow that was just solved in
`work.single`. It takes a solve for each control or, if they are fewer, an adjoint solve for each row.
"""
function find_gradient!(gradient::Matrix{Float64}, rows::Vector{Int}, work::Workspace, grid::Grid, points)
    check_size("gradient", gradient, (grid.control_count, length(rows)))
    flow = work.single
    changes = current_changes(flow, grid, points)
    slopes = Slopes(flow, grid, sizehint!(Term[], 2length(rows)), fill!(gradient, 0.0))
    for (place, row) in enumerate(rows)
        add_quantity!(slopes, place, row, changes)
    end
    controls = control_terms(flow, grid, changes)
    if length(rows) < grid.control_count
        add_product!(transpose(gradient), solve_transposed!, slopes.terms, controls, work, grid)
    else
        add_product!(gradient, solve!, controls, slopes.terms, work, grid)
    end
    return gradient
end
