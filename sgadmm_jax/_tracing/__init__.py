"""The user's functions as graphs, and what can be learnt from a graph without running it.

Every call traces the user's functions anew, so that an edit is never missed. Compiled programs are
keyed on what the functions compute, with their numbers taken out, so that an edited number compiles
nothing. Begin with `graph` for the records, `traced` for their use, and `interpreter` for the walk.

- From a jaxpr to a graph: `reader`, with the help of `equations`, `constants`, `library` and
  `rules`.
- Running a graph: `evaluation`, with `waves`.
- Analyses: `degrees` of polynomials and their `curvature`, sparsity in `dependence` and `moves`,
  and overflow in `integers`. What they know of JAX's operations is listed in `primitives`.
"""
