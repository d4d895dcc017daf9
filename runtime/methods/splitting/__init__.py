"""Importances and steered chains for splitting. `compiler/methods/splitting` has the formula."""
