"""d log |q| / d log p, from differences of log |q| at a few values of the param p.

`line` answers the query along the param, `gauges` reads it there with the covariance of its noise, `stencils` turns
readings into a slope with its noise and its bias, and `search` chooses the step and the number of paths. Each value of
the param gets a plan of its own, so any method serves, and steps can be wide: the log of a rare event's probability is
nearly straight over several decades. A feature of q that is much narrower than the step goes unseen.
"""
