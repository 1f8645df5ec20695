"""How a solve ended and what it found, as the loop reports it and as users read it."""
