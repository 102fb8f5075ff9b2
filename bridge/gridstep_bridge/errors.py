"""The one error that the bridge raises."""


class JuliaFailure(RuntimeError):
    """Julia cannot start, or code in it threw. Only text crosses, so it may go to any thread or process."""
