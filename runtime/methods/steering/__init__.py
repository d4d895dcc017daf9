"""Paths of a chain, steered by v(next) / v(here). `compiler/methods/steering` has the formula."""
