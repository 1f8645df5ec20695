"""Benchmarks and peers. Run `python -m benchmarks --help`. The package never imports these."""
