"""Values that are computed on a grid, for models with one continuous coordinate."""
