"""Newton's method on the KKT conditions of any game. It knows no scenarios.

A game reaches this package as a `Linearisation`, which has its KKT function and that function's
Jacobian at one point. So start at `linearisation`.

    Moving a point     `search` is Josephy's method, with its `line_search`. It solves each
                       linearised game in `affine`, by `interior_point` or `fischer_burmeister`.
                       `scaling` chooses the scales in which they work.
    Judging a point    `stopping` alone decides `SOLVED`, and `infeasibility` alone `INFEASIBLE`.
                       Both measure an equation by the sizes in `terms`.
    Differentiating    `sensitivity` is the implicit rule for the derivative of an equilibrium.
"""
