"""Laws and moves on the points of a line.

`line_law` puts a law on nodes so that its mean is kept. For a coordinate that steers itself, `moves` restates the rules
as a tree with one random draw at each branch, and `shocks` puts those draws' laws on cells. `landmarks` finds the
points that the `mesh` must have. `jumps` and `flow` give the rates between its nodes.

Those converge to an answer. `importance` makes a rough table of a free walk's chances, by which samplers steer.
"""
