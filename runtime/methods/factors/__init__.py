"""Sums that are tilted given a few common factors."""
