"""How well the equilibrium of a sample stands for that of the true game."""
