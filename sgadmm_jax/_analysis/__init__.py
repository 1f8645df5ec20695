"""Analyses of an answer: whether it is an equilibrium, and how it fares on unseen scenarios."""
