"""Importance sampling for a chain whose states are too many to list (L'Ecuyer and Tuffin; Dupuis, Sezer and Wang).

With v(x) the chance of the event from x, a move x → y drawn in proportion to rate × v(y) gives every path the same
weight. Here v is a sum of products, one for each route, of tables along the states and the query's sums. That form
holds a network's tilts, a reliable system's likeliest failures and a population's path of least action. It is fitted
to v = Pv at the states that pilot paths visit (`training`), so nothing grows with the number of states.

It assumes integer states that move by themselves, one rule at a time. Every possible move keeps a chance, and no path
is ended for its v, so a poor v costs variance and no bias. It fails with too low a value if a route of many unlikely
moves starts from no piece of the goal and no queue, and no pilot path strays onto it.
"""
