"""Corners: the time is drawn first, and then a path that is in the target at that time.

Let a(t) be shares that add up to 1 over a path's visits to the target A. Then

    P(ever in A) = Σ_t E[1{S(t) in A} a(t)],

the identity by which Owen, Maximov and Chertkov (2019) sample unions. `sampler` draws t, `shocks` and `ends` draw S(t)
in A with its weight, and `visits` fills in the path and gives a(t). The sharper the corner, the fewer the visits, so
a(t) nears 1 just where a tilted path would all but never meet every plane at once.

It assumes independent increments and one polyhedron. Everything here is in the polyhedron's rows, where it is an
orthant. There is no bias. The variance grows exponentially with the number of rows only where they share many draws
that are not normal.
"""
