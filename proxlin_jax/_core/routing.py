"""The sizes at which a solve takes another route. `_entry/plan.py` logs the main choices.

Here `n` is the number of unknowns, and `m` the number of entries of `c`.
"""

# --- The Jacobian: a dense matrix, or only its products ---

#: Below this many unknowns, a factorisation is cheaper than the iterations it would replace.
FEWEST_UNKNOWNS_FOR_PRODUCTS = 100
#: A dense solve holds a few arrays of `n (m + n)` numbers. Beyond this, a solve stays matrix-free.
MOST_DENSE_ENTRIES = 2**24
#: The same limit for few unknowns, or if a dense solve is forced: 2 GiB an array in float64.
MOST_FORCED_ENTRIES = 2**28
#: Up to this many entries, even a sparse fit takes its errors from a dense Jacobian, which gives
#: them more digits.
MOST_ENTRIES_FOR_DENSE_ERRORS = 2**22

# --- Computing a dense Jacobian ---

#: From this many entries on, its short sums are written out, so that XLA fuses them.
FEWEST_FUSED_ENTRIES = 2**12
#: A short sum has up to this many terms. If they are long rows, such as peaks, it may have more.
MOST_SHORT_TERMS, MOST_SHORT_ROWS = 8, 64
#: Such a Jacobian with more columns is computed one column at a time. XLA fuses that many badly.
MOST_COLUMNS_AT_ONCE = 48
#: From this many entries on, an array that is about to be reshaped is stored, and not fused.
FEWEST_STORED = 2**14

# --- Computing a sparse Jacobian ---

#: `minimize` uses a pattern that it has found only up to this many colours per unknown.
MOST_COLOURS_PER_UNKNOWN = 0.25
#: Up to this many rows or columns are stored densely, if they are far longer than all the others.
MOST_DENSE_ROWS = 32
#: Such a row has more than this many entries, and more than this multiple of any other row's.
LONGEST_SHORT_ROW, DENSE_ROW_RATIO = 16, 4
#: Rows are padded to one length, unless that multiplies their entries by more than this.
MOST_ROW_PADDING = 3
#: If the products for a sparse Jacobian or any Hessian have more entries than this in all, they are
#: computed one at a time, so that each fits in the cache. The two methods below are then tried too.
MOST_PRODUCT_ENTRIES = 2**15
#: Reverse mode at the gathers takes up to this many gathered numbers in a row. The work of sorting
#: them into their columns grows with the square of their number.
MOST_GATHERED = 32
#: Forward mode at each end of an edge needs gathers of this many rows. A smaller gather picks
#: coordinates or special points.
FEWEST_EDGES = 32
#: It must also need this many times fewer products than colouring, because it has to sort them.
LEAST_SAVING_BY_ENDS = 2

# --- The method and the subsolver ---

#: With fewer unknowns, Sℓ1QP steps are as quick as a barrier's, and reach a solution more surely.
FEWEST_UNKNOWNS_FOR_BARRIER = 32
#: A small, dense program starts with the barrier only if it has this many equations per unknown.
FEWEST_EQUATIONS_PER_UNKNOWN = 0.5
#: Graduation also fits minimal samples, up to this size. A larger one is rarely free of outliers.
LARGEST_SAMPLE = 8
#: The most unknowns of the active-set method, auxiliary ones included. A cold start takes a few
#: steps per unknown, so larger models go to the interior-point method.
MOST_SLOTS = 16
#: Up to this many unknowns, a dense interior-point step uses QR. Cholesky would save little.
MOST_UNKNOWNS_FOR_QR = 48

# --- The curvature of `c` ---

#: If `m n²` exceeds this, the hot loop avoids the Hessian.
DEAR_HESSIAN = 2**17
#: A sparse Hessian takes two passes through `c` for each colour. Unless `h` has a linear part, it
#: is formed only up to this many unknowns in a residual, and this many colours.
MOST_IN_A_CURVED_ROW, MOST_HESSIAN_COLOURS = 10, 24

# --- The solver's own sums ---

#: A sum of up to this many terms is written as plain additions.
MOST_WRITTEN_OUT = 8
#: So is a sum of up to this many products, which XLA then need not store.
MOST_FUSED_TERMS = 32
#: A longer sum is one loop, up to this many terms.
LONGEST_LOOP = 1024
#: `jnp.sum` stores its terms before it adds them, which is slow from this many on. They are then
#: added as they are computed, in blocks that keep the rounding error small.
FEWEST_IN_BLOCKS = 8 * LONGEST_LOOP

# --- The dense factorisation ---

#: Up to this order, plain loops beat calls to LAPACK, and they let a solve become one CPU kernel.
LARGEST_WITHOUT_LAPACK = 16
#: Up to this order, a product of matrices is written out, and on an accelerator an inverse too.
LARGEST_UNROLLED = 5
#: From this many rows on, Cholesky is tried before QR. Reading the rows is then most of the cost,
#: and QR reads them `n` times, whereas forming `Jᵀ J` reads them once.
FEWEST_ROWS_FOR_CHOLESKY = 4096
#: With at most this many long columns, a fused loop multiplies them faster than a library does.
MOST_FUSED_COLUMNS = 12

# --- The sparse factorisation ---

#: Cyclic reduction takes a chain up to this width.
WIDEST_BAND = 32
#: The Schur complement eliminates independent blocks up to this size.
LARGEST_BLOCK = 16
#: The complement is stored densely. It is always allowed up to the first order, and never beyond
#: the second. Between them, at least this fraction of its blocks must be nonzero.
SMALL_COMPLEMENT, LARGEST_COMPLEMENT, LEAST_COMPLEMENT_DENSITY = 256, 8192, 0.1
#: On a graph with little fill, a library on the host takes as long as
#: `HOST_COST + HOST_COST_EACH n` multiplications. Both numbers are fitted to CHOLMOD and QDLDL.
#: SuperLU takes longer.
HOST_COST, HOST_COST_EACH = 1e6, 2400
#: The most multiplications for a `Network` on the device. Its list of updates takes 2 bytes for
#: each.
LARGEST_NETWORK = 2**24
#: Blocks up to this order are factorised without a loop over the pivots, which would cost far more
#: to run than it saves in compiling.
LARGEST_UNROLLED_BLOCK = 8

# --- Rerolling a Python loop in `c` ---

#: A program with fewer operations compiles quickly as it is.
FEWEST_OPERATIONS_TO_REROLL = 300
#: Alike operations are joined by `vmap`, and a chain of additions into one sum, from this many on.
FEWEST_JOINED = 4
#: A call to a jitted function is opened, to reroll its inside, if it has more operations than this.
LONGEST_KEPT_CALL = 30
#: Captured arrays of one shape are stacked from this many on, if each has fewer entries than this.
FEWEST_STACKED, STACKED_ENTRIES = 20, 1000

# --- One CPU kernel ---

#: From this size on, XLA may hand an operation to a library, which a kernel cannot call. The
#: library then also multiplies matrices faster than products with vectors do.
FEWEST_ENTRIES_FOR_LIBRARY = 4096
#: The time to compile one kernel grows much faster than its number of operations.
MOST_KERNEL_OPERATIONS = 12_000
#: Reductions of more numbers are merged, because XLA would split each into three loops.
LONGEST_UNMERGED = 32
#: A maximum or minimum of more numbers is merged too. It compares integers, which LLVM vectorises.
LONGEST_FLOAT_EXTREME = 16

# --- Batches ---

#: The most lanes, and the most entries in their largest array. On a CPU the arrays should fit in
#: the cache. On an accelerator they should be large enough to occupy the whole device.
CPU_LANES, ACCELERATOR_LANES = (64, 2**16), (2**17, 2**25)
#: While the last members finish, the idle lanes still compute. To keep that waste small, a CPU uses
#: few enough lanes that each gets this many members.
MEMBERS_PER_LANE = 4
#: A loop's state has its arrays joined, up to this size. Copying a longer one would cost more than
#: passing it.
LONGEST_JOINED = 128
#: The most members in a chunk of `batch`, and the most entries in its largest array. A chunk should
#: have many more members than there are lanes, and tens of such arrays must fit in memory.
CPU_CHUNK, ACCELERATOR_CHUNK = (1024, 2**18), (2**17, 2**25)
#: On a CPU and outside `jit`, a larger batch is divided among threads, in groups of this size.
MEMBERS_PER_GROUP = 32
#: For `starts` and profiles, an accelerator keeps the states of at most this many solves in memory.
MOST_MAPPED = 256

# --- What is compiled outside `jit` ---

#: The model and the solver are compiled apart up to this many entries of the Jacobian. Moving a
#: larger one between the two programs costs more than a compilation saves.
MOST_STEPWISE_ENTRIES = 2**21
#: Residuals are padded, so that many lengths share one solver, up to this many entries. Beyond it,
#: the arithmetic on the padding soon costs more than the compilation that it saves.
MOST_PADDED_ENTRIES = 2**17
