"""Benchmarks of speed and soundness. Run `python -m benchmarks --help`.

A *suite* is a list of measurements, and is named on the command line. A *case* is one of those
measurements: a function of a module here, which runs in a process of its own. Its result is a
*record*, which is a dict that can be written as JSON. A *peer* is another solver of the same
problem.

    suites            Which cases each suite runs.
    harness           Runs a case in its own process, and times calls.
    tables, figures   Turn the records into Markdown and pictures.
    reference         The convex ready-made games in NumPy, with their answers.
    recourse          Two-stage games, and the equivalent programmes that the peers solve.
    structured        The same for large games with a sparse structure.
    peers/            The other solvers.
    accelerator       A separate command, which times an accelerator beside the CPU.
    corpus            A separate command, which compares the solver before and after a change.

The other modules hold the cases. Some tests use the games and answers here, but the package never
imports them.
"""
