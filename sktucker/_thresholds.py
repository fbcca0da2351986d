"""Numbers that steer sktucker, each with its reason. Sizes count entries.

Read them as `thresholds.NAME`, never by value, so that tests can shrink them.
"""

# Tolerances
ROUNDING = 10  # A short computation is off by up to this many units of machine precision.
MARGIN = 10  # What is this many times smaller is negligible; this many times larger, no accident.
ROUGH_TOL = 1e-2  # A search may leave this share of the squared error if later work makes up.
LOOSE_TOL = 1e-3  # A fit that only guides another may leave this share of the norm.
SIGN_TIE = 1e-4  # Entries this close tie for largest, so that rounding cannot flip a column.

# Steps of an iteration
FEW_STEPS = 4  # A quick method gets this many, before it restarts or a surer one takes over.
MANY_STEPS = 15  # So many cross a plateau, or all but solve a small inner problem.
MOST_STEPS = 1000  # No iteration that works takes this many; the limit only rules out a hang.
MOMENTUM_LAG = 3  # After k steps, momentum has weight k / (k + this), as Nesterov's method has.

# Planning a fit; the docstring of `make_plan` shows these together
SMALL_SIZE = 2**20  # Up to here exact work on a whole tensor takes only milliseconds.
BIG_SIZE = 2**23  # Above this, reading a tensor takes longer than its eigenproblems do.
SMALL_SHARE = 1 / 12  # A result up to this share of the data is cheap to keep and to work on.
LARGE_SHARE = 0.3  # A result above this share of the data saves too little to be worth making.
SKETCH_SHARE = 1 / 9  # Unless a tensor is big, a sketch must be this small to beat an HOSVD.
SKETCH_ROWS = 48  # More rows cost more than the spare columns that would do as much good.
ROWS_PER_COLUMN = 32  # With so many rows, a sketch finds its own axis's factor in one step.
MANY_FIBRES = 100  # With so many per unit of an axis's length, the noise of a sketch averages out.
SPARE = 4  # With this many columns beyond the rank, near-equal components can be told apart.
MOST_SPARE = 12  # More than this slow the second pass by more than they lower the error.
CLOSE_EXCESS = 0.012  # dr="auto" may leave this share of the squared error, to end within 1%.
START_EXCESS = 0.05  # A start may leave more, since the sweeps that follow remove a small excess.

# Embeddings
MIXED_DRAWS = 3  # In a mix of this many draws, two slices hardly ever land in the same rows.
SEGMENT_LENGTH = 1024  # A long axis is embedded in parts this long, so the cost stays linear.

# Products
THIN_ROWS = 8  # BLAS works on this many rows at once, and so few cost no more than reading does.
PACKING_COST = 12  # When BLAS copies an operand, that costs as much as this many more rows.
UNPACKED_PRODUCT = 10**6  # Up to this many multiplications, OpenBLAS does not copy its operands.
FLOAT32_RUN = 4096  # A float32 sum of more terms drifts visibly.
GIL_FREE_RESULTS = 600  # NumPy's matmul lets other threads run only if it has about this many.

# Reading a dense tensor
CACHED_SIZE = 2**16  # A result this small stays in the fastest cache while data streams by.
PIECE_SIZE = 2**18  # A piece this small stays in cache with its products.
VIEW_TILE_SIZE = 2**21  # A tile that is not copied can be larger, since BLAS cuts it up itself.
COLUMN_MAJOR_ROWS = 128  # A thinner slab of a Fortran-ordered array wastes cache lines.
LARGEST_BLOCK_BYTES = 2**27  # Larger blocks of a file read no faster.
BLOCK_SHARE = 1 / 16  # A block is at most this share of the data, which is thus never held whole.

# Memory
MODEST_SIZE = 2**22  # The memory of an array up to this size does not matter.
STORED_SHARE = 0.2  # A product above this share of the data is computed again instead of kept.
LARGEST_COPY = 2**25  # No larger array is copied just to save time.
MOST_BYTES = 2**42  # Where the system does not tell its memory, it surely has no more.
WORKING_COPIES = 4  # Work on an array or a block holds about this many of its size at once.

# Leading vectors, by the length of the axis
SHORT_AXIS = 64  # Up to here, decomposing a Gram matrix costs next to nothing.
LONG_AXIS = 256  # From here, decomposing all of it costs enough to be worth avoiding.
LONGEST_GRAM = 4096  # Beyond this, it takes longer than any search does.
GRAM_COST = 12  # At this length per unit of rank, forming it costs as much as a search.

# Sparse tensors
BRANCH_SIZE = 2**16  # With fewer nonzeros in one job, the calls take longer than the products.
PADDING_GROWTH = 1.3  # Fibres within this factor in length are padded to make one product.
DENSE_PRODUCT = 8  # A product with up to this many entries per nonzero is faster when dense.
DENSE_PASS = 100  # One scattered entry costs as much as this many that lie side by side.

# Holes
ANCHOR_WEIGHT = 0.1  # A hole's distance from a smaller model counts this much of a residual.
CHANCE_DEVIATIONS = 6  # Holes that fall at random never stray so many standard deviations.
PRIOR_SAMPLES = 4096  # So many samples tell the spread of the coordinates well enough.

# Choosing ranks
CONTROL_FOLDS = 3  # Holding out one of so many folds leaves nearly all the structure to learn.
FEWEST_SLICES = 8  # On a shorter axis, hiding one slice takes away too much of what it holds.
FEWEST_HELD_OUT = 20  # Fewer validation samples would not stand for the rest.

# Compression
TRUNCATED_SHARE = 0.2  # Truncation gets this share of the squared error; rounding spends it better.
ROUNDING_BIAS = 0.38  # Adding this, not a half, before rounding down saves more than it costs.

# Labels, files and messages
SAME_LABEL_SHARE = 1e-3  # No one means a shift of a grid by this share of its spacing.
ROUNDED_LABEL_SHARE = 0.02  # Rounding excuses up to this share, and so never a whole cell.
MOST_INFLATION = 50  # Real models compress far less, so a file that claims more is damaged.
QUICK_SECONDS = 0.5  # A notebook cannot erase a bar, so a pass this quick gets none.
