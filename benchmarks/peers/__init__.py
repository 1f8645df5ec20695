"""Other ways to solve the same games. Each `prepare` returns a function that does the timed work."""
