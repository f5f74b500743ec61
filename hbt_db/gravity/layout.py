"""How the gravity kernels hold particles and tree nodes."""

# Rows of a float32 block of particles, one column each. Callers may add rows of their own.
X, Y, Z, MASS, INVERSE_REACH, DEPTH = range(6)  # depth: minus the potential, for G = 1
BLOCK_ROWS = 6

# A tree is a float32 table of records, particles first and then nodes. They share the first five
# fields with a block's rows.
OPENING_SQUARED, RADIUS = 5, 6
RECORD_FIELDS = 8

GROUP = 32  # targets that share one walk of the tree and one set of vector registers
LEAF = 8
BRANCHES = 4
