"""Distribution functions and quantiles. Both tails are kept as logarithms, so neither rounds to 1 nor underflows."""
