"""The entry points: from a call to a reformulated game, its solution and its derivative."""
