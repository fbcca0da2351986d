"""`NonNegativeTucker`. `solver.py` runs rounds of `sweep.py`; `model.py` encodes new samples."""
