"""A problem as a file for PowerModels, and the way back from its solution to the net."""
