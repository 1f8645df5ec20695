"""Judging an answer: whether it is an equilibrium, and how safe it is on unseen scenarios."""
