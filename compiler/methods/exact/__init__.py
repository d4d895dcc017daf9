"""Values that are computed, with no simulation. The numerical work is in `runtime/solvers`.

`chain`: the hitting probabilities solve h = P h off the target and h = 1 on it, by the subtraction-free elimination
of Grassmann, Taksar and Heyman (1985). A horizon takes the transient law, by uniformisation or by squaring.
`walk`: a level with phase-type jumps is a fluid, whose first passage is matrix-analytic (Asmussen, 1995).
`exponent`: the decay rate of P(τ > t) is the least eigenvalue of the generator off the target (Noda, 1971).

They assume that integer states alone decide the query, or one line in continuous time. They fail by refusing: when
the chain is too large, or when paths can leave every truncation undecided. A cut with no bound gives a warning.
"""
