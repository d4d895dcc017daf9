"""Arrays, logarithms and random numbers, with no knowledge of models."""
