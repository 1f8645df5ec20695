"""Newton's method on all scenarios of a two-stage game at once, by the Schur complement."""
