"""The Python side of the Julia engine: start-up and array passing."""
