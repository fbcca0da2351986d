"""The algorithms, one a file or folder, in terms of the operations of a `Tensor`."""
