"""Cycles between visits to one state. `compiler/methods/regenerative` has the formula."""
