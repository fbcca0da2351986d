"""`RobustTucker`.

`noise.py` defines the loss, and `first_look.py` takes statistics of the raw data. `solver.py` fits
the model with the steps in `steps.py`. `misfit.py` separates outliers from lack of fit, and
`outliers.py` finds the coordinates of new samples.
"""
