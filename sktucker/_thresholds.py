"""Every size at which sktucker changes its route, with the reason. Sizes count entries."""

# Products
UNPACKED_PRODUCT = 10**6  # up to this many multiplications, OpenBLAS skips copying its operands
UNPACKED_ROWS = 24  # in shorter groups of rows, the calls cost more than that saves
THIN_ROWS = 8  # a product with so few rows is bound by reading its operand
PACKING_COST = 12  # copying an operand costs as much as this many more rows of the product

# Reading a dense tensor
PIECE_SIZE = 2**18  # stays in cache with its products; a smaller array is read whole
VIEW_TILE_SIZE = 2**21  # a tile that is a view can be larger, since BLAS blocks it for the cache
COLUMN_MAJOR_ROWS = 128  # a thinner slab of a Fortran-ordered array wastes cache lines
LARGEST_UNFOLDED = 2**19  # unfolding a Fortran slab copies it, so a larger one goes in halves
TILE_ROWS = 2048  # keeps the tiles of a tall tensor wide
BUCKET_GROUP_SIZE = 2**16  # the part of a hashed result that one job fills, in cache
LARGEST_BLOCK_BYTES = 2**27  # larger blocks of a file read no faster
BLOCK_SHARE = 1 / 16  # of a file, so that a small file is not held whole
SMALLEST_BLOCK_BYTES = 2**21  # smaller blocks read more slowly
FAN_IN = 4  # partial results that one Dask task merges, and so holds at once
GATHERED_SHARE = 1 / 8  # of a Dask array; a larger result stays with the workers

# Storing a product, or computing it again
STORED_SHARE = 0.2  # of the data; recomputing a larger product keeps a fit's memory low
STORED_SIZE = 2**22  # up to here its memory does not matter

# Sparse tensors
BRANCH_SIZE = 2**16  # nonzeros in one job; with fewer, the calls take longer than the products
BRANCH_VALUES = 2**22  # what one job's products may hold, which shortens it at high ranks
DENSE_PRODUCT = 8  # per nonzero; a product this small is faster dense, and about as large
DENSE_PASS = 100  # per nonzero; up to here visiting the zeros too costs about as much as a sweep

# Leading vectors, by the length of the axis
SHORT_AXIS = 64  # decomposing so small a Gram matrix costs next to nothing
SHORT_GRAM = 512  # up to here a Gram matrix has room under any memory budget
LONGEST_GRAM = 4096  # beyond this, decomposing it takes longer than any search
SHORTEST_PARTIAL_EIGH = 256  # from here, finding a few eigenvectors beats finding all
GRAM_COST = 12  # at this length per unit of rank, forming it costs as much as a search
LARGEST_HOUSEHOLDER = 4096  # a larger matrix is orthonormalized faster through its Gram matrix
LARGEST_COPY = 2**25  # an unfolding with few columns is copied, to work on its short side

# Starts
HOSVD_START_SIZE = 2**20  # up to here both HOSVDs take only milliseconds
START_SHARE = 1 / 8  # of the data; more sums of the samples would set the peak memory
MANY_SAMPLES = 384  # from here each sum takes only a segment of the samples
SMALLEST_ROUNDED = 2**21  # below this, working in float32 saves next to nothing
ROUNDED_SHARE = 1e-3  # above this squared relative error, float32 rounding goes unseen

# Compressing through a sketch
SKETCH_ROWS = 48  # with more, the work on a sketch outgrows what spare columns would cost
SKETCH_SHARE = 0.3  # of the data; a larger sketch saves too little over an exact method
SMALL_SKETCH_SHARE = 0.11  # the same up to BIG_SIZE, where small eigenproblems take most time
BIG_SIZE = 2**23
LONG_SKETCH = 32  # rows per column; such a sketch finds its own axis's factor in one step
SKETCH_OVER_SWEEP = 1.9  # times a sweep's products; a larger sketch is not worth HOOI's memory
FUSED_SIZE = 2**16  # of a sample times the columns; up to here a power step takes one pass
COMPRESSED_SHARE = 0.08  # of the data; exact work on so small a projection is cheap
SPARE = 4  # columns beyond the rank; near-equal components are told apart among them
SKETCHED_SPARE = 16  # at most, for a factor that sees only the sketch and so its noise
TINY_CORE_SHARE = 1 / 250  # of the data; twice the spare columns cost so small a core nothing
MANY_FIBRES = 200  # per unit of length; their Gram matrix gives a factor as good as a sweep would
