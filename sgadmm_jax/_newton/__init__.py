"""Newton's method on any game, with its scaling and its residual. It knows no scenarios."""
