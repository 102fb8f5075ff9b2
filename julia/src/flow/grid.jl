# A network and its wiring, as gridstep/core/network.py defines them. Indices count from 1 here.

const PQ, PV, SLACK = 1, 2, 3
const BUS_P, BUS_Q, ANGLE, LOSSES, FROM_CURRENT, TO_CURRENT = 0, 1, 2, 3, 4, 5
const FOLLOWS_VOLTAGE = 0

struct Branch
    ends::NTuple{2,Int}
    admittance::NTuple{4,Scalar}  # Yff, Yft, Ytf, Ytt
    per_rating::NTuple{2,Float64}
    limits_power::Bool
    first_entry::Int  # of its four in `Grid.entries` if it is tapped, else 0
end

"A part of the admittance matrix that follows a control: a switched shunt, or a quarter of a tapped branch."
struct Entry
    row::Int
    column::Int
    slot::Int
    control::Int
    conductance::Curve
    susceptance::Curve
end

struct Injection
    bus::Int
    control::Int
    in_demand::Bool
end

"Reactive feed-in as a curve of a control, or of the voltage magnitude."
struct Law
    bus::Int
    control::Int
    curve::Curve
end

struct Meter
    kind::Int
    places::UnitRange{Int}  # one bus, one branch, or for LOSSES several branches
end

is_at_bus(meter::Meter) = meter.kind in (BUS_P, BUS_Q)
is_current(meter::Meter) = meter.kind in (FROM_CURRENT, TO_CURRENT)
side_of(meter::Meter) = meter.kind == FROM_CURRENT ? 1 : 2

struct Grid
    control_count::Int
    bus_kind::Vector{Int}
    shunt::Vector{ComplexF64}
    zip_shares::Matrix{Float64}
    v_start::Vector{Scalar}  # an engine moves it to the last optimum
    branches::Vector{Branch}
    entries::Vector{Entry}
    shunt_entries::UnitRange{Int}
    injections::Vector{Injection}
    controlled_voltages::Vector{NTuple{2,Int}}  # (bus, control)
    meters::Vector{Meter}
    laws::Vector{Law}
    voltage_laws::Vector{Vector{Curve}}  # by bus
    follows_voltage::Vector{Bool}  # the few buses whose injection is not constant power
    pattern::Pattern
    links::Vector{NTuple{2,Int}}  # (column, slot) of the admittance matrix, row by row, without the fill
    rows::Vector{UnitRange{Int}}  # of `links`
    # An outage changes these, and `bus_kind`.
    y::Vector{Scalar}  # the constant part of the admittance matrix, by slot
    entry_is_live::Vector{Bool}
    branch_is_live::Vector{Bool}
end

bus_count(grid::Grid) = length(grid.bus_kind)
reading_row(grid::Grid, meter::Int) = bus_count(grid) + 2length(grid.branches) + meter
quantity_count(grid::Grid) = reading_row(grid, length(grid.meters))

# Between these two blocks of quantities lie the loadings at the from ends (1) and at the to ends (2).
const VM_BLOCK, READING_BLOCK = 0, 3

"The block of a quantity, and its bus, branch or meter."
function locate(grid::Grid, row::Int)
    n, m = bus_count(grid), length(grid.branches)
    row <= n && return VM_BLOCK, row
    row <= n + m && return 1, row - n
    return row <= n + 2m ? (2, row - n - m) : (READING_BLOCK, row - n - 2m)
end

"Row and column of Yff, Yft, Ytf and Ytt."
places(ends::NTuple{2,Int}) = ((ends[1], ends[1]), ends, (ends[2], ends[1]), (ends[2], ends[2]))

function stamp!(y::Vector{Scalar}, pattern::Pattern, branch::Branch, sign::Float64)
    branch.first_entry == 0 || return
    for part in 1:4
        y[slot_of(pattern, places(branch.ends)[part]...)] += branch.admittance[part] * sign
    end
end

"An index from Python, counted from 1. The kernels trust what has passed here."
function checked(index::Int, count::Int)
    0 <= index < count || throw(ArgumentError("index $index is not among the $count that exist"))
    return index + 1
end

"From Python's arrays, in its order of fields: indices count from 0, and each of its rows is a column."
function read_grid(
    bus_kind, shunt, zip_shares, v_start, from_bus, to_bus, admittance, rating, limits_power, meters,
    control_count, injections, laws, taps, shunts, voltages, curve_starts, pieces,
)
    n, m = length(bus_kind), length(from_bus)
    length(shunt) == length(v_start) == size(zip_shares, 2) == n || throw(DimensionMismatch("buses"))
    curves = Curve[Curve(pieces[:, curve_starts[k]+1:curve_starts[k+1]]) for k in 1:length(curve_starts)-1]
    from, to = Int[checked(i, n) for i in from_bus], Int[checked(i, n) for i in to_bus]
    pattern = eliminate!(neighbours_of(n, from, to))

    entries, first_entry = Entry[], zeros(Int, m)
    function add_entry!(i, j, control, curve)
        slot, control = slot_of(pattern, i, j), checked(control, control_count)
        push!(entries, Entry(i, j, slot, control, curves[curve+1], curves[curve+2]))
    end
    for tap in 1:size(taps, 2)
        k = checked(taps[1, tap], m)
        first_entry[k] = length(entries) + 1
        for part in 1:4
            add_entry!(places((from[k], to[k]))[part]..., taps[2, tap], taps[3, tap] + 2(part - 1))
        end
    end
    for k in 1:size(shunts, 2)
        add_entry!(checked(shunts[1, k], n), checked(shunts[1, k], n), shunts[2, k], shunts[3, k])
    end

    branches, y = Branch[], zeros(Scalar, slot_count(pattern))
    for bus in 1:n
        y[bus] = Phasor(shunt[bus])
    end
    for k in 1:m
        parts = ntuple(part -> Phasor(admittance[part, k]), Val(4))
        per_rating = (1 / rating[1, k], 1 / rating[2, k])
        push!(branches, Branch((from[k], to[k]), parts, per_rating, limits_power[k], first_entry[k]))
        stamp!(y, pattern, branches[k], 1.0)
    end

    all_laws = read_laws(laws, curves, n, control_count)
    voltage_laws, follows_voltage = voltage_dependence(all_laws, zip_shares)
    return Grid(
        control_count, copy(bus_kind), copy(shunt), copy(zip_shares), Scalar[Phasor(v) for v in v_start],
        branches, entries, 4size(taps, 2)+1:length(entries), read_injections(injections, n, control_count),
        NTuple{2,Int}[(checked(bus, n), checked(k, control_count)) for (bus, k) in eachcol(voltages)],
        Meter[read_meter(kind, place, stop, n, m) for (kind, place, stop) in eachcol(meters)],
        all_laws, voltage_laws, follows_voltage, pattern, link_rows(pattern, neighbours_of(n, from, to))...,
        y, fill(true, length(entries)), fill(true, m),
    )
end

function read_meter(kind::Int, place::Int, stop::Int, bus_count::Int, branch_count::Int)
    kind == LOSSES && return Meter(kind, checked(place, branch_count + 1):checked(stop, branch_count + 1)-1)
    kind in BUS_P:TO_CURRENT || throw(ArgumentError("there is no meter of kind $kind"))
    index = checked(place, kind in (BUS_P, BUS_Q) ? bus_count : branch_count)
    return Meter(kind, index:index)
end

function read_injections(rows::Matrix{Int}, bus_count::Int, control_count::Int)
    return Injection[
        Injection(checked(rows[1, k], bus_count), checked(rows[2, k], control_count), rows[3, k] != 0)
        for k in 1:size(rows, 2)
    ]
end

function read_laws(rows::Matrix{Int}, curves::Vector{Curve}, bus_count::Int, control_count::Int)
    control(k) = rows[2, k] == -1 ? FOLLOWS_VOLTAGE : checked(rows[2, k], control_count)
    return Law[Law(checked(rows[1, k], bus_count), control(k), curves[rows[3, k]+1]) for k in 1:size(rows, 2)]
end

has_zip_shares(shares::Matrix{Float64}, bus::Int) = any(k -> shares[k, bus] != 0, 1:4)

function voltage_dependence(laws::Vector{Law}, zip_shares::Matrix{Float64})
    curves = [Curve[] for _ in 1:size(zip_shares, 2)]
    for law in laws
        law.control == FOLLOWS_VOLTAGE && push!(curves[law.bus], law.curve)
    end
    return curves, Bool[!isempty(curves[bus]) || has_zip_shares(zip_shares, bus) for bus in eachindex(curves)]
end

function link_rows(pattern::Pattern, neighbours::Vector{Vector{Int}})
    links, rows = NTuple{2,Int}[], UnitRange{Int}[]
    for bus in eachindex(neighbours)
        push!(rows, length(links) .+ (1:length(neighbours[bus])))
        for other in neighbours[bus]
            push!(links, (other, slot_of(pattern, bus, other)))
        end
    end
    return links, rows
end

"The same pattern with these branches at zero and the dead buses held."
function after_outage(grid::Grid, branches::Vector{Int}, dead_buses::Vector{Int})
    bus_kind, y, is_live = copy(grid.bus_kind), copy(grid.y), copy(grid.entry_is_live)
    branch_is_live = copy(grid.branch_is_live)
    for bus in dead_buses
        bus_kind[bus] = SLACK
    end
    for k in branches
        branch, branch_is_live[k] = grid.branches[k], false
        stamp!(y, grid.pattern, branch, -1.0)
        branch.first_entry == 0 || fill!(view(is_live, branch.first_entry:branch.first_entry+3), false)
    end
    return Grid(
        grid.control_count, bus_kind, grid.shunt, grid.zip_shares, grid.v_start, grid.branches, grid.entries,
        grid.shunt_entries, grid.injections, grid.controlled_voltages, grid.meters, grid.laws,
        grid.voltage_laws, grid.follows_voltage, grid.pattern, grid.links, grid.rows, y, is_live,
        branch_is_live,
    )
end

"Operating points, one in each column. A single column serves every flow of a batch."
struct Points
    demand::Matrix{ComplexF64}
    generation::Matrix{Float64}
    v_set::Matrix{ComplexF64}
    gain::Matrix{ComplexF64}
end

function check_size(what::String, array::AbstractArray, expected::Tuple)
    size(array) == expected || throw(DimensionMismatch("$what has size $(size(array)), not $expected"))
    return nothing
end

function check_points(grid::Grid, points::Points, count::Int)
    check_size("demand", points.demand, (bus_count(grid), count))
    check_size("generation", points.generation, (bus_count(grid), count))
    check_size("v_set", points.v_set, (bus_count(grid), count))
    check_size("gain", points.gain, (length(grid.injections), count))
    return points
end
