"""A sampled game in the form that the solvers use: functions of flat vectors, with their scenarios.

`prepare` turns a user's call into a `Problem`, which is a `Model` together with its `Scenarios`.

- The game in one scenario: `model`, `structure`, `layout` and `frame`.
- All scenarios together: `problem`, `scenarios`, `full_pass`, `hoisting` and `margins`.
- What the solver's loop is given: `formulation` and `start`.

In shapes, n counts the variables, m the constraints of one scenario, and S the scenarios.
"""
