"""HOOI on data with holes, which the features share. `solver.py` is the place to start."""
