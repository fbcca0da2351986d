"""The labels of xarray input: `record.py` copies them, and `alignment.py` orders data by them."""
