"""What the solver needs from JAX and XLA. This package knows nothing of games.

- Running a solve: `runner` and `plain` run one piece of control flow, either traced or from Python.
  `programs` and `compile` compile its parts, and keep them in a `cache`.
- Devices and batches: `mesh`, `placement`, `platform`, `lanes` and `host`.
- Replacements for plain JAX calls that would be slow or wrong here: `control`, `reductions` and
  `linear`. Each says which behaviour of JAX or XLA it works around.
- Small things that every package uses: `arrays`, `scalars` and `precision`.
- What the user sees: `progress`, `summary`, `warn` and `versions`.
"""
