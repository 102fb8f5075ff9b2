"""From the grids that users have to the numeric model."""
