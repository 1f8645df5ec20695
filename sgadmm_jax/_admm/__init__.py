"""Scenario-Game ADMM. `algorithm` is Algorithm 1, and `driver` loops around it and its layers."""
