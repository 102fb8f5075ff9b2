"""Methods see controls and the engine's operations, and nothing of grids, Ipopt or Julia."""
