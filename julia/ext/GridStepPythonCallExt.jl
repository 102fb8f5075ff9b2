"""
PythonCall's methods invalidate much of JuMP's and PowerModels' compiled code. This extension defines
nothing: it compiles the engine's problems once more, with PythonCall loaded.
"""
module GridStepPythonCallExt

import PythonCall
import GridStep
import Ipopt
import PowerModels
import PrecompileTools

if GridStep.has_extension()
    PrecompileTools.@compile_workload GridStep.extension().exercise_problems()
end

end
