"""Scenario-Game ADMM: Algorithm 1, its penalties, its acceleration and its history."""
