"""The jobs that users ask for. Each builds a problem, has it solved, and states the result."""
