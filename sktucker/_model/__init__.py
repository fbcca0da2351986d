"""A fitted Tucker model: its canonical form, the coordinates of samples, slices and export."""
