"""`compress` and `decompress`. `api.py` is the place to start, and `error_search.py` the next."""
