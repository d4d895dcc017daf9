"""All of a probability's elasticities from one set of paths, by the score of the likelihood ratio.

If a param changes only the likelihood L of a path, then d log P(A) = E[d log L | A], which any sampler of A gives. A
level, a start, a drift, a horizon or the end of a law's support is *rigid*: moving it changes which paths are possible
or hit, so it has no score. But P(A) stays the same if walks and time are measured in other units, or from a line that
moves. So each param is joined with the change of units that holds the rigid numbers still. Where there is none, it is
joined with other params too, and those few are left to differences.

It assumes a Markov additive model whose draws have named laws. The score's variance grows with a path's length, so it
is of no use where long paths make a small elasticity, as under a heavy tail without a horizon.
"""
