"""Linear algebra behind one interface. It sees matrices and diagonals, and knows no games."""
