"""The names that options take. This module imports nothing, so the command line can list them at once."""

METHODS = ("auto", "two-step", "deflation", "roundings", "refine", "exact")
PAPER_METHODS = ("two-step", "deflation", "roundings")
ENGINES = ("embedded", "julia")
ROUNDINGS = ("down", "up", "nearest")
RELAXATIONS = ("auto", "ipopt")
SHARINGS = ("pro-rata", "last-in")
PLANT_KINDS = ("generation", "load")
