"""A game with a second stage, kinks or risk, as Newton's method sees it."""
