"""Cache and BLAS sizes that several layers must agree on. Each `_SIZE` counts entries.

Read each `_SIZE` as `thresholds.NAME`, so that tests can shrink it. Every other constant
is defined beside the code that uses it.
"""

THIN_ROWS = 8  # BLAS works on this many rows at once; so thin a product is memory-bound.
CACHED_SIZE = 2**16  # A result this small stays in the fastest cache while data streams by.
PIECE_SIZE = 2**18  # A piece this small stays in cache with its products.
MODEST_SIZE = 2**22  # The memory of an array up to this size is negligible.
