"""Derivatives of an equilibrium, from the KKT conditions of the whole game alone.

Any number of rows may bind, and they may repeat one another. So the unknowns are `dx` and at
most n coordinates `dy`, in an orthonormal basis of the multipliers that exert any force; the
equations are stationarity and the binding rows in a like basis. Every term is then a sum over
scenarios, the system is 2n by 2n, and repeated rows share their tangents evenly.
"""
