"""The engine that needs only pip: Ipopt from the casadi wheel and a power flow compiled by numba."""
