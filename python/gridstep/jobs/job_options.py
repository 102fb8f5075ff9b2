"""The options of a job that takes only some of those of `solve`."""

from collections.abc import Mapping, Sequence
from typing import Any

from gridstep.errors import Fault, InputError
from gridstep.optimise.options import Options


def options_of_job(job: str, taken: Sequence[str], given: Mapping[str, Any]) -> Options:
    if refused := [name for name in given if name not in taken]:
        message = f"is no option of {job}; beside its own arguments it takes {', '.join(taken)}"
        raise InputError(Fault(message, field=name) for name in refused)
    return Options(**given)
