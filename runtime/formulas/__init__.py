"""Formulas in the states, walks, time and draws: their trees, their values and their bounds."""
