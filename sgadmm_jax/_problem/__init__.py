"""A game traced and flattened; sweeps over its scenarios; its scales; its KKT residual."""
