"""`IncrementalTucker`. `streaming.py` keeps all that it needs to know of the batches."""
