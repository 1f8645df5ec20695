"""Other ways to solve the same games. Each returns a function that does the timed work."""
