"""`TuckerCV`. `estimator.py` splits the data, `search.py` fits it, `scoring.py` judges ranks."""
