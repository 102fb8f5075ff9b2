"""The numeric model that engines and methods share. It knows nothing of pandapower."""
