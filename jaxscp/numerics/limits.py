"""Every size at which the algebra or the route changes, with its reason."""

# A bound or a mask of this size stands for infinity, as it does in IPOPT.
INFINITE = 1e19

# `minimize` keeps this many numbers of the points that it has evaluated, and of the results there.
REMEMBERED_ENTRIES = 2**22
# Up to this many variables a Newton step costs about as much as a gradient step.
FEW_VARIABLES = 48
# This few rows are cheaper to differentiate once than to apply in every product.
FEW_ROWS = 16

# Above these sizes no n×n or m×n array is formed: variables, entries of J, multiplications in JᵀJ.
DENSE_VARIABLES, DENSE_ENTRIES, DENSE_PRODUCTS = 1000, 30_000_000, 4_000_000_000
# The interior method's matrix may be dense up to this many variables, and multiplications in JᵀJ.
CONDENSED_VARIABLES, CONDENSED_PRODUCTS = 3000, 40_000_000_000
# Its passes grow with the rows and Newton's steps do not. Beyond this many for each variable those win,
# unless a term with a kink makes their models dear.
CONDENSED_ROWS_EACH = 1000
# A nuclear norm's barrier has a variable for each entry of two matrices, of this order together.
NUCLEAR_ORDER = 40
# Forming H takes a pass over the user's functions for each variable. Beyond a few variables, more
# entries than this in all those passes cost more than CG.
ALWAYS_DENSE_VARIABLES, DENSE_WORK = 64, 30_000_000
# A derivative's system is solved directly up to the first size, and up to the second if MINRES fails.
DIRECT_DERIVATIVE, FALLBACK_DERIVATIVE = 96, 2000
# A call to BLAS, or to LAPACK, costs more than the work on this many entries, or unknowns.
INLINE_PRODUCT, INLINE_SOLVE = 4095, 12
# Products of stacked matrices of up to this order are written out entry by entry.
WRITTEN_OUT_ORDER = 4

# An array of up to this many entries costs less to copy than to pass between two compiled pieces.
SMALL_ARRAY = 512
# A constant of up to this many is compiled into each piece that reads it, and a larger one is an input.
BUILT_IN_CONSTANT = 2**15

# The most entries that the intermediate arrays of one batch of derivative passes may hold.
BATCH_ENTRIES = 2**24
# One gigabyte in float64. A solve holds several arrays of its largest matrix's size.
LARGEST_MATRIX = 2**27
# About what one core's cache holds.
CACHED_ENTRIES = 2**18 + 2**15
# On a CPU a chunk of a batch has at most this many members, and their own data at most this many entries.
CHUNK_MEMBERS = 64
CHUNK_ENTRIES = 2**22
# A chunk's call costs as much as several tiny solves. So a batch of this many has chunks four times as long.
LONG_BATCH = 4096
# An accelerator's memory if it does not tell, and the bytes of it for each entry of a member's largest array.
# A solve holds several such arrays, and should leave most of the memory to the model round it.
ASSUMED_MEMORY = 2**34
MEMORY_PER_ENTRY = 1536
# On an accelerator a loop of up to this many trips is written out. More would compile too slowly.
UNROLLED_TRIPS = 8

# A matrix with up to this many entries stays in the cache, and a pass over it for each nonzero is cheap.
SMALL_MATRIX = 2**16
# With more rows a recovery has more nonzeros than gradient steps need passes. They are slower at delta = 0.
ACTIVE_SET_ROWS, EXACT_ACTIVE_SET_ROWS = 255, 1500
# A step on a smaller working set costs no less.
LEAST_WORKING_SET = 64

# With up to this many variables and rows, dense algebra is as fast as sparse, and compiles faster.
FEW_UNKNOWNS = 96
# A pattern is given up at this many entries, and this many more for each variable and row; or at the last.
PATTERN_ENTRIES = 2**21
PATTERN_ENTRIES_EACH = 200
LARGEST_PATTERN = 2**26
# The same for a model's matrix, which products can do without.
MODEL_ENTRIES_EACH = 20
# Derivatives are dense if more than this share of their entries, and this many more, are not zero.
SPARSE_SHARE, FEW_ENTRIES = 0.2, 50_000
# Up to this share of entries, a product with a sparse matrix is faster than with a dense one.
SPARSE_MATRIX_SHARE = 0.02
# So many dense rows or columns do not make a Jacobian dense.
FEW_LINES = 32
# Without constraints, gradient steps win if the factorisation has more entries than this for each of H's.
CHEAP_FACTORS = 200
# They also win if it costs more nanoseconds than the first for each, and than the second times the
# diameter of H's graph. A gradient step crosses one edge, so a long graph needs many.
CHEAP_WORK, CHEAP_WORK_PER_EDGE = 1000, 20
# The workspace of a sparse factorisation: four gigabytes in float64.
LARGEST_FACTORS = 2**29


def pattern_budget(unknowns: int, each: int = MODEL_ENTRIES_EACH) -> int:
    return min(PATTERN_ENTRIES + each * unknowns, LARGEST_PATTERN)
