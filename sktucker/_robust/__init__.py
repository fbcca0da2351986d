"""`RobustTucker`. `solver.py` fits it, and `outliers.py` finds the outliers of new samples."""
