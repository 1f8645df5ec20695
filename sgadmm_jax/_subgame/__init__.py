"""Newton solvers for one deterministic game. Nothing here knows about scenarios."""
