"""From a scenario tree to the blocks that the solver sees, and to the paths that ADMM does."""
