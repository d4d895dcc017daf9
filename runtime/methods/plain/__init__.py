"""Paths by the model's own rules. `compiler/methods/plain` has the formula."""
