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

"A dotted name within this module, or after `Extension.` within the extension."
function resolve(name::String)
    found::Any = GridStep
    for part in split(name, '.')
        found = part == "Extension" ? extension()::Module : getfield(found, Symbol(part))
    end
    return found
end

const NO_RESULT, BOOL_RESULT, INTEGER_RESULT, FLOAT_RESULT, TEXT_RESULT, FAILURE = 0:5
const LAST_TEXT = Ref("")  # lives until Python has read it

function write_text!(reply::Ptr{Int}, text::String)
    LAST_TEXT[] = text
    unsafe_store!(reply, Int(pointer(text)), 1)
    unsafe_store!(reply, sizeof(text), 2)
end

function write_result!(reply::Ptr{Int}, result::Union{Nothing,Bool,Int,Float64,String})
    result === nothing && return NO_RESULT
    result isa String && (write_text!(reply, result); return TEXT_RESULT)
    result isa Float64 && (unsafe_store!(Ptr{Float64}(reply), result); return FLOAT_RESULT)
    unsafe_store!(reply, Int(result))
    return result isa Bool ? BOOL_RESULT : INTEGER_RESULT
end

"Call the function that the first argument names. Returns what kind of result the two words of `reply` hold."
function dispatch(table::Ptr{Int}, reply::Ptr{Int})
    try
        arguments = read_arguments(table)
        name = popfirst!(arguments)::String
        callee = get!(() -> Base.invokelatest(resolve, name), FUNCTIONS, name)
        result = Base.invokelatest(callee, arguments...)::Union{Nothing,Bool,Int,Float64,String}
        return write_result!(reply, result)
    catch failure
        write_text!(reply, Base.invokelatest(sprint, showerror, failure)::String)
        return FAILURE
    end
end

"`dispatch` as a C function. PythonCall's conversions would take seconds to compile in every process."
dispatch_address() = Int(@cfunction(dispatch, Int, (Ptr{Int}, Ptr{Int})))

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
