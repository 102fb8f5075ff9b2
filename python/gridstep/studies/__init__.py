"""Studies that run many solves and set their results side by side."""
