"""Users' functions as graphs, and what can be read from those."""
