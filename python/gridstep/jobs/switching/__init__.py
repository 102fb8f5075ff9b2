"""Switches and lines as controls: a search over topologies around the one optimiser."""
