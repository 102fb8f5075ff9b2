"The version in a package's Project.toml, without loading it. Empty if it is not installed."
function package_version(name::String)
    source = Base.find_package(name)
    source === nothing && return ""
    project = joinpath(dirname(dirname(source)), "Project.toml")
    found = isfile(project) ? match(r"^version\s*=\s*\"(.*?)\""m, read(project, String)) : nothing
    return found === nothing ? "unknown" : found[1]
end

"A line for Julia and for each package: the name, a space, the version."
function versions()
    packages = ("GridStep", "PythonCall", "PowerModels", "JuMP", "Ipopt")
    return join(["Julia $VERSION"; ["$name.jl $(package_version(name))" for name in packages]], "\n")
end
