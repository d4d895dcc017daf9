"""A model as a Markov additive process: its kernel, its cumulant, and the tilts that reach a target."""
