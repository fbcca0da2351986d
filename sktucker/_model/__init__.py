"""A fitted Tucker model: its canonical form, coding, slices and export."""
