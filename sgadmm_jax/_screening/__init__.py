"""Solve a smooth game of one stage through a small game that stands in for it.

That *working game* has the constraints of only a few scenarios, and the costs of a sample. Start at
`formulation`. In shapes, n counts the variables, m the constraints of one scenario, and S all
scenarios. The working game has k scenarios, and imposes r of their constraints.
"""
