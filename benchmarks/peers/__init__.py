"""Other solvers of the same games, which the benchmarks time beside ours.

Most of them come from the `bench` extra. Each module says what its times include.

    cone         Clarabel, on the rendezvous game.
    nonlinear    IPOPT and nashopt, on the convex ready-made games.
    programmes   HiGHS, PIQP and Clarabel, on a sparse linear or quadratic programme.
    hedging      mpi-sppy's progressive hedging, on LandS.
    iterative    ADMM, ACVI and Newton's method on all scenarios, in JAX.
"""
