"""`TuckerSearchCV`.

`steps.py` finds which fits the candidates can share, `fold.py` has scikit-learn evaluate them,
`shared.py` has the stand-ins for shared steps, and `cuts.py` gets many ranks from one fit.
"""
