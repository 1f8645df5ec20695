"""Newton's method on a small deterministic game. It knows no scenarios."""
