"""The method for a formulation of many time steps. `run.py` is the way in."""
