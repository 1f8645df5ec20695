"""Rewrite games with kinks, CVaR, a scenario tree or many members as smooth games of two stages.

`reformulation` has the interface, and `as_written` serves a game that needs no change. The other
modules come in three groups. In each, the first module states the mathematics.

    kinks and CVaR       lifted_functions, sites, squares, subgradients, lifted, stages,
                         lifted_points, lifting
    scenario trees       nodes, nested, levels, trees
    aggregative games    member_blocks, aggregative_problem, member_bounds, aggregative
"""
