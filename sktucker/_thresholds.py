"""The sizes of the machine that several layers must agree on. Each `_SIZE` counts entries.

Read them as `thresholds.NAME`, never by value, so that tests can shrink them. Every other number
stands beside the code that it steers.
"""

THIN_ROWS = 8  # BLAS works on this many rows at once, and so few cost no more than reading does.
CACHED_SIZE = 2**16  # A result this small stays in the fastest cache while data streams by.
PIECE_SIZE = 2**18  # A piece this small stays in cache with its products.
MODEST_SIZE = 2**22  # The memory of an array up to this size does not matter.
