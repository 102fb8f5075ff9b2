# What the extension defines, and how Python reaches it.

"""
    read_exported(file) -> Dict

PowerModels' network data from a file of `gridstep export`.
"""
function read_exported end

"""
    build_relaxed_opf(pm::AbstractPowerModel)

The OPF of an exported case, in which each stepwise unit is a mixture of its levels: problem (8) of
Heid et al. The solution has the weights of a generator's levels as `level_weights`.

    using GridStep, PowerModels, Ipopt
    solve_model(read_exported("case.json"), ACPPowerModel, Ipopt.Optimizer, build_relaxed_opf)
"""
function build_relaxed_opf end

"""
    build_stepwise_opf(pm::AbstractPowerModel)

As [`build_relaxed_opf`](@ref) with binary weights, for a mixed-integer solver such as Juniper.
"""
function build_stepwise_opf end

const OPTIMISERS = (
    Base.PkgId(Base.UUID("c36e90e8-916a-50a6-bd94-075b64ef4655"), "PowerModels"),
    Base.PkgId(Base.UUID("b6b21f68-93f8-5de0-b562-5493be1d77c9"), "Ipopt"),
)

extension() = Base.get_extension(GridStep, :GridStepPowerModelsExt)
has_extension() = extension() !== nothing

ipopt_version() = Base.invokelatest(() -> string(extension().Ipopt.GetIpoptVersion()))::String

function load_extension()
    foreach(Base.require, OPTIMISERS)
    has_extension() || error("GridStep's extension for PowerModels did not load; Julia has printed why")
    ipopt_version()  # opens the library, which Ipopt.jl may leave to its first call
    return nothing
end

function __init__()
    Base.Experimental.register_error_hint(MethodError) do io, failure, _...
        if failure.f in (read_exported, build_relaxed_opf, build_stepwise_opf) && !has_extension()
            print(io, "\nGridStep defines it once you have run `using PowerModels, Ipopt`.")
        end
    end
end
