"""Many time steps of one grid: reading profiles, solving in chunks, and the stored folder."""
