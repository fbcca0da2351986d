"""The algorithms. They know the data only as a `Tensor`. Read `pipeline.py` first."""
