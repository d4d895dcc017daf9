"""The Markov chain of a model's integer states: its states and moves, its classes, and its stationary law."""
