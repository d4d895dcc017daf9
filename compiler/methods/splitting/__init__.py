"""Splitting with a weight window, for any model (Kahn and Harris, 1951; Dean and Dupuis, 2009).

An importance v(x) stands for the chance of the event from x. A path of weight w splits into n copies of weight w / n
when w·v(x) has grown n-fold, and plays Russian roulette when it has fallen. Where the chain can be listed, a move
x → y is also drawn in proportion to P(x, y) v(y), the zero-variance change of measure if v is exact. Elsewhere
pilots fit v (`learning`), and each law's draws are forced toward those that raise it (`leaning`).

It assumes only that paths can be simulated, and has no bias whatever v is. It fails quietly, with too low a value, if
the event's likeliest way is one that neither the pilot nor the run ever takes: above all one very large draw from a
law that has no far draws (`blind_spots`).
"""
