"""Turn kinks and risk into variables, so that the game is smooth and has two stages."""
