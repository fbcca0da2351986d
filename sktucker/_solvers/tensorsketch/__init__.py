"""Tucker decomposition from TensorSketches."""
