"""Generator costs as the objective: the classic AC optimal power flow, on the same engines."""
