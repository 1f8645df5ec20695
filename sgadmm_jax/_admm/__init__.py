"""Scenario-Game ADMM, and the shortcuts that spend its subgame solves where they matter."""
