"""From a grid model and a method to a checked, explained result."""
