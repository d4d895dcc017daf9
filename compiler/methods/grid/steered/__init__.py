"""One coordinate that may steer itself, beside a finite chain, as a chain on ever finer grids.

Between nodes a chance is taken to be linear, so each move becomes weights on nodes that are never negative. The chain
is solved without subtraction, which keeps the relative accuracy of a value down to 1e-250. A pilot on coarse grids puts
the cells where the paths that count go, and cuts off the open sides. Richardson's rule then gives the limit.

It assumes that the value is smooth in the coordinate between the marks. It fails where steps are far smaller than the
range that matters, and where atoms leave the value with countless steps. `blind_spots` measures what no grid shows.
"""
