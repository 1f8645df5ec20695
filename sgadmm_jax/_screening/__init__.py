"""Solve a smooth game of one stage through a small game that stands in for it.

That *working game* has the constraints of only a few scenarios, and the costs of a sample. Start at
`formulation`. Shapes use n for the variables, m for the constraints of one scenario, S for all
scenarios, k for the working scenarios and r for the constraints that are selected among theirs.
"""
