"""How the gravity kernels hold particles and tree nodes.

Attractors make the potential and targets feel it. It is kept as the positive sum of m / r, for G = 1.
"""

# Rows of a float32 block of particles, one column each, so that a vector instruction loads several
# particles at once. Callers may add rows of their own.
X, Y, Z, MASS, INVERSE_REACH, POTENTIAL = range(6)  # the reach is where the spline ends
BLOCK_ROWS = 6

# A tree is a float32 table with a row per node, whose first five fields are as in a block. The quadrupole
# adds a potential per unit mass, at offset d, of (QXX x² + QYY y² + QZZ z² + QXY xy + ...) / d⁵.
OPENING_SQUARED, QXX, QYY, QZZ, QXY, QXZ, QYZ = range(5, 12)
NODE_FIELDS = 12

GROUP = 32  # targets that share one walk of the tree and one set of vector registers
LEAF = 8
BRANCHES = 4
