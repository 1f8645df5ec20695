"""The loop that chooses between the polish and ADMM, its results, and their derivatives."""
