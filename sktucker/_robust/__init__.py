"""`RobustTucker`.

`noise.py` states its loss, and `first_look.py` measures the data. `solver.py` fits the model by the
`steps.py`, and `outliers.py` finds the coordinates of new samples.
"""
