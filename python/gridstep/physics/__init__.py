"""Engines know the physics and nothing of methods."""
