"""Cheap bounds on a probability, against which a simulated value is held.

A sampler that misses a way into the target is too low, with a small error, and its weights cannot show that. A *probe*
is a short simulation of one way alone, with no roulette, steering or splitting, so that the mean of its weights is at
most the probability. `betting` turns those weights into a lower bound whatever their law.

The model must be Markov additive without real states, and the query must have one target. A probe that misses its
way gives a weak bound, never a false one.
"""
