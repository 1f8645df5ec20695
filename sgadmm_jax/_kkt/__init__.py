"""Linear algebra on the KKT matrix. It sees matrices and diagonals, and knows no games.

Start at `system`, which defines the matrix and the interface that Newton's method uses. Four back
ends implement it:

    dense     No structure. LU with partial pivoting.
    arrow     Blocks that meet only in some shared variables. A Schur complement in those.
    tree      Blocks that each meet their parent. The arrow's elimination, level by level.
    sparse    Blocks with one sparse pattern. SuperLU on the host.

The last three lay their vectors out as `block_system` and `tiles` describe.
"""
