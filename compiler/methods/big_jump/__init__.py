"""Big jumps, for heavy tails (Blanchet and Liu; Asmussen and Kroese, 2006).

With a subexponential law F toward the target and the drift −μ away from it, one jump makes the hit:

    P(ever S > b) ~ (1 / μ) ∫ from b to ∞ of (1 − F(x)) dx.

`mixture` forces such a jump in each stretch of path with about its share of the chance that is left, and weighs the
path by the mixture's likelihood ratio. `ladder` writes ruin as a geometric sum of ladder heights (Pollaczek and
Khinchine), and integrates out the largest. Within a horizon, and where a light part adds routes of its own, paths
toward half-spaces follow the table of chances that `tilt.guided` has for any mix of tails. `curved` enlarges any other
target to linear pieces, which a search finds and does not prove.

It assumes a Markov additive model, and a finite mean unless there is a horizon. It fails by too low a value when the
tail's index is near 1, where most hits come later than paths can be followed. A very far level runs a coarse model,
whose bias is estimated and not bounded. Both cases warn.
"""
