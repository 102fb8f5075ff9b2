"""Consecutive time steps as one problem."""
