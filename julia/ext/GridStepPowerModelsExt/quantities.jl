# The quantities of a grid as variables. Few of their limits ever bind, and each costs Ipopt rows in every
# factorisation, so a quantity gets its variable only once a solve has broken one of its limits.

"A variable that equals a quantity or, for a magnitude, its square."
struct Observed
    variable::VariableRef
    is_square::Bool
end

"The real and the imaginary current into one end of a branch."
function end_current(pm::Model, grid::Grid, k::Int, side::Int)
    branch, (_, here, there) = grid.branches[k], arc_of(grid, k, side)
    real_part, imaginary_part = zero(QuadExpr), zero(QuadExpr)
    for (place, bus) in enumerate((here, there))
        y, (vr, vi) = branch.admittance[own_and_mutual(side)[place]], voltage(pm, bus)
        g, b = branch.first_entry == 0 ? (y.re, y.im) : tapped_admittances(pm, grid, branch, side)[place]
        real_part += g * vr - b * vi
        imaginary_part += g * vi + b * vr
    end
    return real_part, imaginary_part
end

"Current or power are lifted first. Squaring the voltages' terms would lose the digits in which they differ."
function magnitude_squared(pm::Model, parts, scale::Float64)
    a, b = map(part -> lifted(pm, part * scale), parts)
    return lifted(pm, a * a + b * b)
end

function loading_squared(pm::Model, grid::Grid, k::Int, side::Int)
    branch, arc = grid.branches[k], arc_of(grid, k, side)
    parts = branch.limits_power ? (var(pm, :p, arc), var(pm, :q, arc)) : end_current(pm, grid, k, side)
    return magnitude_squared(pm, parts, branch.per_rating[side])
end

function angle_across(pm::Model, from::Int, to::Int)
    wr, wi = voltage_product(pm, from, to)
    angle = derived_variable(() -> atan(start_of(wi), start_of(wr)), pm)
    @constraint(pm.model, sin(angle) * wr == cos(angle) * wi)
    return angle
end

function reading(pm::Model, grid::Grid, meter::GridStep.Meter)
    place, total = first(meter.places), zero(QuadExpr)
    meter.kind == ANGLE && return angle_across(pm, grid.branches[place].ends...)
    if meter.kind == LOSSES
        for k in meter.places, side in 1:2
            JuMP.add_to_expression!(total, var(pm, :p, arc_of(grid, k, side)))
        end
    elseif grid.bus_kind[place] != PQ
        JuMP.add_to_expression!(total, var(pm, meter.kind == BUS_P ? :pg : :qg, place))
    end
    return lifted(pm, total)
end

function observe(pm::Model, grid::Grid, row::Int)
    block, index = GridStep.locate(grid, row)
    block == GridStep.VM_BLOCK && return Observed(lifted(pm, voltage_squared(pm, index)), true)
    block == GridStep.READING_BLOCK || return Observed(loading_squared(pm, grid, index, block), true)
    meter = grid.meters[index]
    GridStep.is_current(meter) || return Observed(reading(pm, grid, meter), false)
    current = end_current(pm, grid, only(meter.places), GridStep.side_of(meter))
    return Observed(magnitude_squared(pm, current, 1.0), true)
end

function limit!(observed::Observed, lower::Float64, upper::Float64)
    observed.is_square || return bound!(observed.variable, lower, upper)
    return bound!(observed.variable, lower > 0 ? lower^2 : -Inf, upper * abs(upper))
end
