"""Importance sampling in the space of the draws, for any model in discrete time with a horizon.

Each draw is a function of a standard normal, so a path is a point z, and the event is a set A of points:

    P = E[1(z in A) φ(z) / q(z)],   z ~ q,   for a mixture q of normal laws.

Particles climb to A through rising levels (`levels`; Au and Beck, 2001), and `scouts` look for the parts of A that the
climb passes by. The mixture is fitted to both, and refined by cross-entropy (`refinement`; Rubinstein, 1997). The run's
paths are independent, and no pilot enters the estimate.

It assumes only a bounded number of draws, and has no bias whatever q is. It gives too low a value if q leaves out a
part of A. That is noticed where particles that wander in A get weights that no run would meet, or where the levels'
own estimate is far higher. It is not noticed for a part that neither particles nor scouts find: one that is tiny, or
needs many draws to be unusual together, and to which no margin leads.
"""
