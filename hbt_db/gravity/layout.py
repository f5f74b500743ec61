"""How the gravity kernels hold particles and tree nodes."""

# Rows of a float32 block of particles, one column each. Callers may add rows of their own.
X, Y, Z, MASS, INVERSE_REACH, DEPTH = range(6)  # depth: minus the potential, for G = 1
BLOCK_ROWS = 6

# A tree is a float32 table with a row per node, whose first five fields are as in a block. The
# quadrupole adds a depth per unit mass, at offset d, of (QXX x² + QYY y² + QZZ z² + QXY xy + ...) / d⁵.
OPENING_SQUARED, QXX, QYY, QZZ, QXY, QXZ, QYZ = range(5, 12)
NODE_FIELDS = 12

GROUP = 32  # targets that share one walk of the tree and one set of vector registers
LEAF = 8
BRANCHES = 4
