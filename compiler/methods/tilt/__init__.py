"""Exponential tilting, for light tails (Siegmund, 1976; Collamore, 2002; Chan and Lai, 2007).

For a Markov additive process (X, S) with the cumulant Λ(θ) and the eigenvector r, paths are drawn under the tilt θ,
and a hit at the time τ has the weight

    exp(−θ·(S(τ) − S(0)) + τ Λ(θ)) r(X(0)) / r(X(τ)).

θ belongs to the target's dominating point, so the likeliest way in becomes the usual one. A union or a curved target
has several such points, and gets a mixture of their tilts. Where a rare move opens a second route into one half-space,
no θ serves both: `steadiness` sees that, and `guided` steers by a table of the chance itself. `driven` takes
chains that are not finite, and rules that read a walk or `t`.

It assumes one closed class of states, and an exponential moment toward the target. It has no bias. It fails by a heavy
tail of the weights, which a run sees as too low a value: when a way into the target has no tilt of its own, or θ lies
on the edge of Λ's domain.
"""
