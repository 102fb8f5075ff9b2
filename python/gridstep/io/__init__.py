"""Users' files: grids in their formats, and tables."""
