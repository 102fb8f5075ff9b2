# LU factorisation of a matrix of 2×2 blocks whose pattern is the grid's graph. The order and the fill are
# found once per grid. UMFPACK's overhead per call alone is more than a whole power flow of 100 buses.

"""
Slot i ≤ n is the diagonal block of bus i. The edges `edges[i]` lead from bus i to the buses `later` that
are eliminated after it; each has a slot in the row of i and one in its column.
"""
struct Pattern
    order::Vector{Int}
    edges::Vector{UnitRange{Int}}
    later::Vector{Int}
    updates::Vector{Int}  # the slots that the elimination changes, in the order in which it does
end

@inline row_slot(pattern::Pattern, edge::Int) = length(pattern.order) + 2 * edge - 1
@inline column_slot(pattern::Pattern, edge::Int) = length(pattern.order) + 2 * edge
slot_count(pattern::Pattern) = length(pattern.order) + 2length(pattern.later)

function slot_of(pattern::Pattern, i::Int, j::Int)
    i == j && return i
    for edge in pattern.edges[i]
        pattern.later[edge] == j && return row_slot(pattern, edge)
    end
    for edge in pattern.edges[j]
        pattern.later[edge] == i && return column_slot(pattern, edge)
    end
    throw(ArgumentError("buses $i and $j are not joined"))
end

function join!(neighbours::Vector{Vector{Int}}, i::Int, j::Int)
    i == j || j in neighbours[i] || push!(neighbours[i], j)
    return nothing
end

function neighbours_of(bus_count::Int, from_bus::Vector{Int}, to_bus::Vector{Int})
    neighbours = [Int[] for _ in 1:bus_count]
    for k in eachindex(from_bus)
        join!(neighbours, from_bus[k], to_bus[k])
        join!(neighbours, to_bus[k], from_bus[k])
    end
    return neighbours
end

"Eliminate by minimum degree, which uses up `neighbours`."
function eliminate!(neighbours::Vector{Vector{Int}})
    n = length(neighbours)
    pattern = Pattern(Int[], fill(1:0, n), Int[], Int[])
    # A bus is queued again whenever its degree changes, and its stale entries are passed over.
    queues, done, degree = [Int[] for _ in 1:n], fill(false, n), 0
    for bus in 1:n
        push!(queues[length(neighbours[bus])+1], bus)
    end
    while length(pattern.order) < n
        while isempty(queues[degree+1])
            degree += 1
        end
        bus = popfirst!(queues[degree+1])
        others = neighbours[bus]
        (done[bus] || length(others) != degree) && continue
        done[bus] = true
        push!(pattern.order, bus)
        pattern.edges[bus] = length(pattern.later) .+ (1:degree)
        append!(pattern.later, others)
        for i in others
            deleteat!(neighbours[i], findfirst(isequal(bus), neighbours[i])::Int)
            for j in others
                join!(neighbours, i, j)
            end
            push!(queues[length(neighbours[i])+1], i)
        end
        degree = max(degree - 1, 0)
    end
    for bus in pattern.order, i in neighbours[bus], j in neighbours[bus]
        push!(pattern.updates, slot_of(pattern, i, j))
    end
    return pattern
end

const WEAKEST_PIVOT = 1e-8

"""
Nudge a pivot that is next to singular, as where a series capacitor cancels a reactance. The factors are then
those of a matrix that differs by `WEAKEST_PIVOT`, which Newton's steps make up for.
"""
@inline function strengthened(pivot::Block, beside::Block)
    (; a, b, c, d) = pivot
    top, bottom, determinant = abs(a) + abs(b), abs(c) + abs(d), abs(a * d - b * c)
    upper, lower = top + abs(beside.a) + abs(beside.b), bottom + abs(beside.c) + abs(beside.d)
    determinant > WEAKEST_PIVOT * upper * lower && return pivot
    if top < WEAKEST_PIVOT * upper && bottom < WEAKEST_PIVOT * lower
        return Block(a + 3WEAKEST_PIVOT * upper, b, c, d + 3WEAKEST_PIVOT * lower)
    end
    determinant < WEAKEST_PIVOT * upper * bottom || return pivot
    nudge = 3WEAKEST_PIVOT * upper / bottom  # of the row of a PV bus's power
    return Block(a + nudge * d, b - nudge * c, c, d)
end

"""
In place. The diagonal ends up inverted and the rest negated, ready for `solve!`. Only the blocks
themselves are pivoted, which suits the heavy diagonal of an admittance matrix.
"""
function factorise!(blocks::Vector{Block}, pattern::Pattern)
    update = 0
    @inbounds for bus in pattern.order
        if !isempty(pattern.edges[bus])
            blocks[bus] = strengthened(blocks[bus], blocks[row_slot(pattern, first(pattern.edges[bus]))])
        end
        pivot = blocks[bus] = inv(blocks[bus])
        for edge in pattern.edges[bus]
            factor = blocks[column_slot(pattern, edge)] = -(blocks[column_slot(pattern, edge)] * pivot)
            for other in pattern.edges[bus]
                update += 1
                blocks[pattern.updates[update]] += factor * blocks[row_slot(pattern, other)]
            end
        end
        for edge in pattern.edges[bus]
            blocks[row_slot(pattern, edge)] = -blocks[row_slot(pattern, edge)]
        end
    end
    return blocks
end

"Overwrite the right-hand side `x` with the solution."
function solve!(x::Vector{<:Phasor}, lu::Vector{Block}, pattern::Pattern)
    order, edges, later = pattern.order, pattern.edges, pattern.later
    @inbounds for bus in order
        known = x[bus]
        for edge in edges[bus]
            x[later[edge]] = madd(lu[column_slot(pattern, edge)], known, x[later[edge]])
        end
    end
    @inbounds for k in length(order):-1:1
        bus = order[k]
        rest = x[bus]
        for edge in edges[bus]
            rest = madd(lu[row_slot(pattern, edge)], x[later[edge]], rest)
        end
        x[bus] = lu[bus] * rest
    end
    return x
end

"As `solve!`, with the transposed matrix."
function solve_transposed!(x::Vector{<:Phasor}, lu::Vector{Block}, pattern::Pattern)
    order, edges, later = pattern.order, pattern.edges, pattern.later
    @inbounds for bus in order
        known = x[bus] = transpose(lu[bus]) * x[bus]
        for edge in edges[bus]
            x[later[edge]] = madd(transpose(lu[row_slot(pattern, edge)]), known, x[later[edge]])
        end
    end
    @inbounds for bus in Iterators.reverse(order), edge in edges[bus]
        x[bus] = madd(transpose(lu[column_slot(pattern, edge)]), x[later[edge]], x[bus])
    end
    return x
end
