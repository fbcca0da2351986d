"""HOOI on data with holes, which several estimators use. Read `solver.py` first."""
