"""A campaign of random problems that checks the status, the answer and a derivative of each.

A *family* is one model whose numbers are all data, so that its problems share one compile. `blocks`
and `crowds` plant a known equilibrium, and `textbook` has models with closed forms. All references
are in NumPy, and share no code with the package. `trials` solves the problems and judges them.
"""
