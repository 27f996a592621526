"""The sizes at which a solve takes another route. `_entry/plan.py` tells a user the outcome.

Here `n` is the number of unknowns, and `m` the number of entries of `c`.
"""

# --- The Jacobian: a dense matrix, or only its products ---

#: Below this many unknowns, a factorisation is cheaper than the iterations it would replace.
FEWEST_UNKNOWNS_FOR_PRODUCTS = 100
#: A dense solve holds a few arrays of `n (m + n)` numbers. Beyond this, it stays with products.
MOST_DENSE_ENTRIES = 2**24
#: The same limit for few unknowns, or if a dense solve is forced: 2 GiB an array in float64.
MOST_FORCED_ENTRIES = 2**28

# --- The method and the subsolver ---

#: With fewer unknowns, Sℓ1QP steps are as quick as a barrier's, and reach a solution more surely.
FEWEST_UNKNOWNS_FOR_BARRIER = 32
#: The most unknowns of the active-set method, auxiliary ones included. A cold start takes a few
#: steps for each, so larger models go to the interior-point method.
MOST_SLOTS = 16

# --- The curvature of `c` ---

#: Where `m n²` is more, the hot loop avoids the Hessian.
DEAR_HESSIAN = 2**17
#: A sparse Hessian takes two passes through `c` for each colour. Unless `h` has a linear part, it
#: is formed only up to this many unknowns in a residual, and this many colours.
MOST_IN_A_CURVED_ROW, MOST_HESSIAN_COLOURS = 10, 24

# --- The sparse factorisation ---

#: Cyclic reduction takes a chain up to this width.
WIDEST_BAND = 32
#: The Schur complement eliminates independent blocks up to this size.
LARGEST_BLOCK = 16
#: The complement is a dense matrix. Between these two orders, it must have this share of nonzeros.
SMALL_COMPLEMENT, LARGEST_COMPLEMENT, LEAST_COMPLEMENT_DENSITY = 256, 8192, 0.1
#: The time of a library on a graph that fills little, in multiplications: that of the calls to the
#: host, and that for each unknown. Both are fitted to CHOLMOD and QDLDL. SuperLU takes longer.
HOST_COST, HOST_COST_EACH = 1e6, 2400
#: The greatest cost of a network on the device. Its list of updates takes 2 bytes for each unit.
LARGEST_NETWORK = 2**24

# --- What is compiled outside `jit` ---

#: The model and the solver are compiled apart up to this many entries of the Jacobian. Moving a
#: larger one between the two programs costs more than a compilation saves.
MOST_STEPWISE_ENTRIES = 2**21
#: Residuals are padded, so that many lengths share one solver, up to this many entries. Beyond it,
#: the arithmetic on the padding soon costs more than the compilation that it saves.
MOST_PADDED_ENTRIES = 2**17
