"""The loop for games with a second stage: the user's own, or one that lifting gave them."""
