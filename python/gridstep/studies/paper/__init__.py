"""The study of Heid et al., with gridstep's methods added. docs/paper.md describes it."""
