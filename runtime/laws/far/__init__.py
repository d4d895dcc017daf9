"""Draws from far in a tail, with the likelihood ratios that make up for them."""
