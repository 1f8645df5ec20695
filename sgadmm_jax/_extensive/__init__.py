"""The extensive form of a two-stage game, whose matrix has a block for each scenario."""
