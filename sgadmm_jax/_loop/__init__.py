"""One attempt at a game: the loop that evaluates a point, checks it and moves. Start at `loop`."""
