"""Numerical building blocks that work on one array in memory."""
