"""The attempts of one solve, and the rules that ask for another. Start at `loop`."""
