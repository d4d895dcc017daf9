"""Aims a mean at value × event, whichever method samples the event.

E(V given A) = E[V; A] / P(A), and the numerator may have its mass where a sampler for A never goes. So A is cut into
strata by conditions at the hit, and

    E[V; A] = Σ E[V; A and stratum k],

where term k is sampled by the plan for a derived event that contains stratum k and little that is likelier. Any cuts
leave the sum unbiased. They are made where pilots foresee that rare hits would carry it: at a branch of the formula
that few hits take, and along a sum of walks, states and time with which the formula outgrows the tail.

It fails where no method reaches a stratum, or where some dozens of cuts do not suffice, and the plan then warns.
Mass behind a dip of value × probability is seen only if a branch, the formula's growth or a large jump points to it.
"""
