"""Tracing, compiling and caching; devices, vmap lanes and progress. It knows no games."""
