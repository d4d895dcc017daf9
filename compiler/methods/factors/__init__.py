"""Shifts a few common factors Z toward the event, and tilts the rest given them (Glasserman and Li).

Given Z, a total L at a fixed time is a sum of independent terms with the cumulant K(θ | Z). A path draws the normal
scores z of the factors from a mixture q, solves K′(θ | Z) = x, draws the terms under that tilt, and weighs

    φ(z) / q(z) · exp(K(θ | Z) − θ·L)   if L reaches x.

The mixture has a part at each peak of φ(z) · exp(K(θ | Z) − θ·x) that a search finds, and a wide part for defence.
Where terms have long tails, the largest is one more factor, and the others are drawn below it, so they can be tilted.

It assumes that no rule reads a walk, and that at most 24 draws tie the terms together. It can miss a peak that no
start of the search leads to. It declines where a pilot falls far short of Chernoff's bound, as that is how a rare term
shows which the tilt does not raise.
"""
