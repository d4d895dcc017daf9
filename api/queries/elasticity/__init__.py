"""d log |q| / d log p, for one query q and some params p.

`scoring` has all that it can from one run, by the score of the likelihood ratio. The others come from differences of
log |q| at a few values of p: `line` answers the query along the param, `gauges` reads it there with the covariance of
its noise, `stencils` turns readings into a slope with its noise and its bias, and `differences` chooses the step and
the number of paths. Each value gets a plan of its own, so any method serves. `search` brings both to one goal.
"""
