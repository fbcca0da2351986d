"""`TuckerSearchCV`.

`steps.py` takes a candidate apart, `fold.py` fits and scores the candidates of one fold, `cuts.py`
gets many ranks from one fit, and `results.py` makes `cv_results_`.
"""
