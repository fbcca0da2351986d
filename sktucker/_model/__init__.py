"""A fitted Tucker model: its canonical form, truncation, coding, slices and export."""
