"""The problem linearised at one power flow: its LP, and searches over its steps."""
