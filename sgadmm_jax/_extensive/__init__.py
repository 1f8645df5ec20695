"""The extensive form of a two-stage game, in which every scenario has a *block* of unknowns.

A block is a scenario's second stage y and its multipliers. Games with kinks or risk, trees and
aggregative games are all solved in this form, once `_reformulate` has rewritten them. Start at
`formulation`.
"""
