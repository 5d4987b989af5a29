"""Every size at which the algebra or the route changes, with its reason."""

# A bound or a mask of this size stands for infinity, as it does in IPOPT.
INFINITE = 1e19

# The choice of a route.
# Up to this many variables a Newton step costs about as much as a gradient step.
FEW_VARIABLES = 48
# With up to this many variables and rows, dense algebra is as fast as sparse, and compiles faster.
FEW_UNKNOWNS = 96
# A nuclear norm's barrier has a variable for each entry of two matrices. Their orders may add up to this.
NUCLEAR_ORDER = 40

# Flat loops over a table factor a sparse matrix with up to this many updates.
FLAT_UPDATES = 2**20
# So they do if the fronts are small, with at most this many updates for each entry of the factors.
FLAT_UPDATES_EACH = 16
# But no table is longer than this, which takes 128 MB.
FLAT_TABLE = 2**23

# Dense algebra for the convex models.
# This few rows are cheaper to differentiate once than to apply in every product.
FEW_ROWS = 16
# No n×n or m×n array is formed beyond this many variables, entries of J, or multiplications in JᵀJ.
DENSE_VARIABLES = 1000
DENSE_ENTRIES = 30_000_000
DENSE_PRODUCTS = 4_000_000_000
# Forming H takes a pass over the user's functions for each variable. This many passes are always cheap.
ALWAYS_DENSE_VARIABLES = 64
# With more of them, conjugate gradients win once all the passes together touch this many entries.
DENSE_WORK = 30_000_000

# Dense algebra for the interior method.
# Its matrix may be dense up to this many variables, and this many multiplications in JᵀJ.
CONDENSED_VARIABLES = 3000
CONDENSED_PRODUCTS = 40_000_000_000
# Its passes grow with the rows and Newton's steps do not. Beyond this many rows for each variable Newton's
# method wins, unless a term with a kink makes its models dear.
CONDENSED_ROWS_EACH = 1000

# The derivative's system is solved directly up to this many unknowns, and otherwise by MINRES.
DIRECT_DERIVATIVE = 96
# Up to this many, a direct solve takes over if MINRES fails.
FALLBACK_DERIVATIVE = 2000

# Small arrays.
# A call to BLAS costs more than a product with this many entries.
INLINE_PRODUCT = 4095
# If the oracle's products have up to this many entries, it pays to compute a function again for each.
RECOMPUTED_ENTRIES = 2048
# A call to LAPACK costs more than a solve with this many unknowns.
INLINE_SOLVE = 12
# Products of stacked matrices of up to this order are written out entry by entry.
WRITTEN_OUT_ORDER = 4
# An array of up to this many entries costs less to copy than to pass between two compiled pieces.
SMALL_ARRAY = 512
# A constant of up to this many entries is compiled into each piece that reads it. A larger one is an input.
BUILT_IN_CONSTANT = 2**15

# Memory.
# The intermediate arrays of one batch of derivative passes may hold this many entries.
BATCH_ENTRIES = 2**24
# No matrix is formed beyond one gigabyte in float64, since a solve holds several arrays of that size.
LARGEST_MATRIX = 2**27
# The workspace of a sparse factorisation may take four gigabytes in float64.
LARGEST_FACTORS = 2**29
# One core's cache holds about this many entries.
CACHED_ENTRIES = 2**18 + 2**15
# `minimize` keeps this many numbers of the points that it has evaluated, and of the results there.
REMEMBERED_ENTRIES = 2**22

# Batches.
# On a CPU a chunk has at most this many members, and their own data have at most this many entries.
CHUNK_MEMBERS = 64
CHUNK_ENTRIES = 2**22
# A chunk's call costs as much as several tiny solves. So a batch of this many has chunks four times as long.
LONG_BATCH = 4096
# An accelerator that does not report its memory is taken to have this many bytes.
ASSUMED_MEMORY = 2**34
# A member gets this many bytes for each entry of its largest array. A solve holds several such arrays, and
# should leave most of the memory to the model round it.
MEMORY_PER_ENTRY = 1536
# On an accelerator a loop of up to this many trips is written out. More would compile too slowly.
UNROLLED_TRIPS = 8

# Sparse recovery.
# A matrix with up to this many entries stays in the cache, and a pass over it for each nonzero is cheap.
SMALL_MATRIX = 2**16
# The active set takes a pass for each nonzero. With more rows than this, gradient steps need fewer passes.
ACTIVE_SET_ROWS = 255
# Gradient steps are slower at delta = 0, so there the active set serves up to this many rows.
EXACT_ACTIVE_SET_ROWS = 1500
# A step on a working set with fewer columns than this costs no less.
LEAST_WORKING_SET = 64

# Sparsity patterns.
# The search for a pattern is given up at this many entries, plus an allowance for each variable and row.
PATTERN_ENTRIES = 2**21
# The allowance is large for the interior method, and small for a convex model, which has products instead.
PATTERN_ENTRIES_EACH = 200
MODEL_ENTRIES_EACH = 20
# No allowance takes a pattern past this many entries.
LARGEST_PATTERN = 2**26
# A derivative counts as dense if more than this share of its entries, and this many more, are not zero.
SPARSE_SHARE = 0.2
FEW_ENTRIES = 50_000
# This many dense rows or columns do not make a Jacobian dense.
FEW_LINES = 32
# Up to this share of entries, a product with a sparse matrix is faster than with a dense one.
SPARSE_MATRIX_SHARE = 0.02
# Without constraints, gradient steps win if the factors have more entries than this for each of H's.
CHEAP_FACTORS = 200
# They also win if factoring costs more nanoseconds than this for each of H's entries.
CHEAP_WORK = 1000
# A gradient step crosses one edge of H's graph. So the limit is this times the graph's diameter, if more.
CHEAP_WORK_PER_EDGE = 20


def pattern_budget(unknowns: int, each: int = MODEL_ENTRIES_EACH) -> int:
    return min(PATTERN_ENTRIES + each * unknowns, LARGEST_PATTERN)
