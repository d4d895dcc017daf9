"""Samplers that force big jumps. `compiler/methods/big_jump` has the formula."""
