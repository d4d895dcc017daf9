"""Runs a sampler in chunks, here or on a cluster, and judges the sums that come back."""
