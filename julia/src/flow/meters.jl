# The readings of a grid's meters, which follow the voltages and the loadings among its quantities.

"What the sources that hold a bus's voltage feed in. The currents must have been found."
function source_power(flow::Flow, grid::Grid, bus::Int)
    feed_in = grid.follows_voltage[bus] ? voltage_dependent_feed_in(flow, grid, bus) : flow.feed_in[bus]
    return times_conjugate(flow.v[bus], flow.current[bus]) - feed_in - flow.generation[bus]
end

function angle_across(flow::Flow{T}, branch::Branch) where {T}
    product = times_conjugate(flow.v[branch.ends[1]], flow.v[branch.ends[2]])
    return gather(k -> atan(lane(product.im, k), lane(product.re, k)), T)
end

# Apart from its loop, which LLVM would vectorise across the branches and not across the lanes.
@noinline function add_loss!(quantities::Vector, row::Int, v::Vector{<:Phasor}, branch::Branch, y::Tuple)
    @inbounds from, to = v[branch.ends[1]], v[branch.ends[2]]
    @inbounds quantities[row] += inner(from, y[1] * from + y[2] * to) + inner(to, y[3] * from + y[4] * to)
    return nothing
end

function store_losses!(quantities::Vector, row::Int, flow::Flow, grid::Grid, branches::UnitRange{Int})
    quantities[row] = 0.0
    for k in branches
        grid.branch_is_live[k] || continue
        branch, y = grid.branches[k], flow.y
        entry = branch.first_entry
        if entry == 0
            add_loss!(quantities, row, flow.v, branch, branch.admittance)
        else
            add_loss!(quantities, row, flow.v, branch, (y[entry], y[entry+1], y[entry+2], y[entry+3]))
        end
    end
end

function store_readings!(quantities::Vector{T}, flow::Flow{T}, grid::Grid) where {T}
    any(is_at_bus, grid.meters) && find_currents!(flow, grid)
    for (number, meter) in enumerate(grid.meters)
        row, place = reading_row(grid, number), first(meter.places)
        if meter.kind == LOSSES
            store_losses!(quantities, row, flow, grid, meter.places)
        elseif meter.kind == ANGLE
            quantities[row] = angle_across(flow, grid.branches[place])
        elseif is_current(meter)
            branch, side = grid.branches[place], side_of(meter)
            rated = quantities[bus_count(grid)+(side-1)*length(grid.branches)+place] * inv(branch.per_rating[side])
            quantities[row] = branch.limits_power ? rated / quantities[branch.ends[side]] : rated
        else
            power = source_power(flow, grid, place)
            quantities[row] = meter.kind == BUS_P ? power.re : power.im
        end
    end
    return quantities
end
