"""Generator costs: what a net's cost tables and generator limits add to the formulation."""
