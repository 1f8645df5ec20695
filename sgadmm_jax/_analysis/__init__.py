"""Analyses of an answer: whether it is an equilibrium, and how it fares beyond its sample.

The public functions answer four questions.

    Is this point an equilibrium?          verify, diagnose
    How often will it be violated?         validate, assess_risk, certify, discard
    How far is it from the true game's?    standard_errors, regret
    How many scenarios are enough?         study, reduce_scenarios

`verify`, `regret` and `study` all measure what a player gains by its best response. Read
`deviation` first for how that response is found.

In the shapes of arrays, S counts the scenarios and m the constraints of one scenario. Where the
stages are told apart, n counts the variables of the first and k those of the second. Otherwise n
counts all the variables of one scenario.
"""
