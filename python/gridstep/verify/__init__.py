"""The check of a result by a power flow that is not ours."""
