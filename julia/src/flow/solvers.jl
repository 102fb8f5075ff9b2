# Newton's method for one power flow, and the chord method for a batch that shares its factorisation.

const NEWTON_STEPS = 30
const UNDAMPED_STEPS = 5
const NEWTON_TOLERANCE_PU = 1e-8  # on the last step, which leaves an error of about its square
const STEPS_BEFORE_NOISE = 10
const NOISE_PU = 1e-6  # rounding errors in the current of a very short line keep the steps above about this
const CHORD_STEPS = 25
const CHORD_TOLERANCE_PU = 1e-10
const CHORD_RATE = 0.6  # a chord step must shrink at least this much, or Newton is quicker
const SOUND_START_PU = 0.2
const CHUNKS_PER_THREAD = 4  # with fewer, waking a thread costs more than it saves

"All the memory that one thread needs, so that a call allocates next to nothing."
struct Workspace
    single::Flow{Float64}
    quantities::Vector{Float64}
    lu::Vector{Block}
    chunk::Flow{Lanes}
    chunk_quantities::Vector{Lanes}
end

function Workspace(grid::Grid)
    lu, count = Vector{Block}(undef, slot_count(grid.pattern)), quantity_count(grid)
    return Workspace(Flow{Float64}(grid), zeros(count), lu, Flow{Lanes}(grid), Vector{Lanes}(undef, count))
end

"Take a step in polar form, with a rational rotation in place of sine and cosine."
@inline function polar_step(v::Scalar, step::Scalar)
    relative = step * conj(v) * (1.0 / inner(v, v))
    half_turn = relative.im / 2
    return v * Phasor(1 - half_turn^2, 2half_turn) * ((1 + relative.re) / (1 + half_turn^2))
end

"On success `lu` holds the factors of the Jacobian at the solution, to the tolerance."
function newton!(flow::Flow{Float64}, lu::Vector{Block}, grid::Grid, start::Vector{Scalar})
    v, previous, damping = copyto!(flow.v, start), Inf, 1.0
    for iteration in 1:NEWTON_STEPS
        find_mismatch!(flow, grid)
        factorise!(find_jacobian!(lu, flow, grid), grid.pattern)
        steps, largest = solve!(flow.mismatch, lu, grid.pattern), 0.0
        for step in steps
            here = abs(step.re) + abs(step.im)
            here < 1e6 || return false
            largest = ifelse(here > largest, here, largest)
        end
        # Full steps can jump to and fro across the corners of a Q(U) curve for ever.
        stalls = iteration > UNDAMPED_STEPS && largest > 0.9previous
        previous, damping = largest, stalls ? damping / 2 : min(1.0, 1.5damping)
        @inbounds for bus in eachindex(v)
            v[bus] = polar_step(v[bus], steps[bus] * -damping)
        end
        is_noise = stalls && iteration > STEPS_BEFORE_NOISE && largest < NOISE_PU
        (is_noise || largest < NEWTON_TOLERANCE_PU * damping^4) && return true
    end
    return false
end

"Far from the grid's own start, a solution may lie on the lower branch of the voltage curve."
function is_sound(v::Vector{Scalar}, grid::Grid)
    return all(bus -> abs(magnitude(v[bus]) - magnitude(grid.v_start[bus])) < SOUND_START_PU, eachindex(v))
end

"Solve the prepared `work.single` from `start`, and else from the grid's own start."
function solve_single!(work::Workspace, grid::Grid, start::Vector{Scalar})
    flow = work.single
    solved = newton!(flow, work.lu, grid, start) && is_sound(flow.v, grid)
    solved = solved || newton!(flow, work.lu, grid, grid.v_start)
    solved ? find_quantities!(work.quantities, flow, grid) : fill!(work.quantities, NaN)
    return solved
end

"The flows of one call: `out[:, k]` takes the quantities of `settings[:, k]`, or NaN."
struct Batch
    grid::Grid
    points::Points
    settings::Matrix{Float64}
    out::Matrix{Float64}

    function Batch(grid::Grid, points::Points, settings::Matrix{Float64}, out::Matrix{Float64})
        count = size(settings, 2)
        check_points(grid, points, size(points.demand, 2) == 1 ? 1 : count)
        check_size("settings", settings, (grid.control_count, count))
        check_size("out", out, (quantity_count(grid), count))
        return new(grid, points, settings, out)
    end
end

function solve_column!(work::Workspace, batch::Batch, column::Int, start::Vector{Scalar})
    prepare!(work.single, batch.grid, batch.points, batch.settings, column:column)
    solved, count = solve_single!(work, batch.grid, start), length(work.quantities)
    copyto!(batch.out, (column - 1) * count + 1, work.quantities, 1, count)
    return solved
end

"Iterate with the anchor's factorisation. Returns the square of each lane's last step."
function chord!(flow::Flow{Lanes}, grid::Grid, anchor::Vector{Scalar}, lu::Vector{Block})
    v, previous = flow.v, convert(Lanes, Inf)
    @inbounds for bus in eachindex(v)
        v[bus] = anchor[bus]
    end
    for iteration in 1:CHORD_STEPS
        find_mismatch!(flow, grid)
        squares, going = retreat!(v, solve!(flow.mismatch, lu, grid.pattern)), false
        for k in 1:WIDTH
            shrinks = iteration <= 3 || lane(squares, k) < CHORD_RATE^2 * lane(previous, k)
            going |= shrinks && lane(squares, k) >= CHORD_TOLERANCE_PU^2
        end
        previous = squares
        going || break
    end
    return previous
end

@noinline function retreat!(v::Vector{Phasor{Lanes}}, steps::Vector{Phasor{Lanes}})
    squares = convert(Lanes, 0.0)
    @inbounds for bus in eachindex(v)
        v[bus] -= steps[bus]
        squares += inner(steps[bus], steps[bus])
    end
    return squares
end

function solve_chunk!(work::Workspace, batch::Batch, columns::UnitRange{Int}, anchor, lu)
    prepare!(work.chunk, batch.grid, batch.points, batch.settings, columns)
    squares = chord!(work.chunk, batch.grid, anchor, lu)
    find_quantities!(work.chunk_quantities, work.chunk, batch.grid)
    for (k, column) in enumerate(columns)
        if lane(squares, k) < CHORD_TOLERANCE_PU^2
            copy_lane!(batch.out, column, work.chunk_quantities, k)
        else
            solve_column!(work, batch, column, anchor)
        end
    end
end

function copy_lane!(out::Matrix{Float64}, column::Int, values::Vector{Lanes}, k::Int)
    @inbounds for row in eachindex(values)
        out[row, column] = lane(values[row], k)
    end
end

"""
Solve these columns from the flow in `works[1]`, with its factorisation. The chunks do not depend on each
other, so the results are the same for any number of threads.
"""
function solve_rest!(works::Vector{Workspace}, batch::Batch, columns::UnitRange{Int})
    anchor, lu = copy(works[1].single.v), copy(works[1].lu)
    threads = clamp(length(columns) ÷ (CHUNKS_PER_THREAD * WIDTH), 1, Threads.nthreads())
    function share!(thread::Int)
        for start in first(columns)+(thread-1)*WIDTH:threads*WIDTH:last(columns)
            solve_chunk!(works[thread], batch, start:min(start + WIDTH - 1, last(columns)), anchor, lu)
        end
    end
    threads == 1 && return share!(1)
    while length(works) < threads
        push!(works, Workspace(batch.grid))
    end
    Threads.@threads for thread in 1:threads
        share!(thread)
    end
end
