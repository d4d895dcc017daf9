"""Proposals for exponential tilting. `compiler/methods/tilt` has the formula."""
