"""A cost that no set points can beat. docs/bounds.md gives the proof that these modules carry out."""
