# The one door through which Python calls. gridstep_bridge/arguments.py writes the table that is read here.

const INTEGER_CODE, TEXT_CODE = 0, 1
const ELEMENT_TYPES = (Float64, ComplexF64, Int64, Bool)

"Python's memory as an array, or as a number if it has no axes."
function borrow(::Type{T}, address::Int, lengths::Ptr{Int}, axes::Int) where {T}
    data = Ptr{T}(address)
    axes == 0 && return unsafe_load(data)
    axes == 1 && return unsafe_wrap(Array, data, unsafe_load(lengths))
    axes == 2 && return unsafe_wrap(Array, data, (unsafe_load(lengths), unsafe_load(lengths, 2)))
    throw(ArgumentError("an array may have two axes, not $axes"))
end

function read_arguments(table::Ptr{Int})
    arguments = Vector{Any}(undef, unsafe_load(table))
    at = 2
    for k in eachindex(arguments)
        code, value = unsafe_load(table, at), unsafe_load(table, at + 1)
        at += 2
        if code == INTEGER_CODE
            arguments[k] = value
            continue
        end
        axes, lengths = unsafe_load(table, at), table + at * sizeof(Int)
        at += 1 + axes
        arguments[k] = if code == TEXT_CODE
            unsafe_string(Ptr{UInt8}(value), unsafe_load(lengths))
        else
            borrow(ELEMENT_TYPES[code-1], value, lengths, axes)
        end
    end
    return arguments
end

const FUNCTIONS = Dict{String,Any}()

resolve(name::String) = foldl(getfield, Symbol.(split(name, '.')); init = @__MODULE__)

"Call the function that the first argument names. A failure comes back as a tuple of its message."
function dispatch(table::Int)
    try
        arguments = read_arguments(Ptr{Int}(table))
        name = popfirst!(arguments)::String
        callee = get!(() -> Base.invokelatest(resolve, name), FUNCTIONS, name)
        return Base.invokelatest(callee, arguments...)::Union{Nothing,Bool,Int,Float64,String}
    catch failure
        return (Base.invokelatest(sprint, showerror, failure),)
    end
end

const INCLUDED = Set{String}()

is_included(file::String) = file in INCLUDED

function include_once(file::String)
    is_included(file) || Base.include(@__MODULE__, joinpath(@__DIR__, file))
    push!(INCLUDED, file)
    return nothing
end

# What Python has built is kept here under a number, so that Python holds no Julia value.
const KEPT = Dict{Int,Any}()
const LAST_HANDLE = Ref(0)

function keep!(value)
    handle = LAST_HANDLE[] += 1
    KEPT[handle] = value
    return handle
end

kept(handle::Int) = KEPT[handle]
kept_count() = length(KEPT)

function release!(handle::Int)
    delete!(KEPT, handle)
    return nothing
end
