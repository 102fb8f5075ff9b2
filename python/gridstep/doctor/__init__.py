"""Whether this installation gives right answers."""
