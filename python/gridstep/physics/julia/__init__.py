"""The engine that runs in Julia: its own batched power flow, and PowerModels, JuMP and Ipopt."""
