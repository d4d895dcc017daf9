"""Formulas in one random number, integrated and sampled cell by cell."""
