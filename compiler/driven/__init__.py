"""Walks that a countable or continuous chain X drives (Collamore, 2002), and rules that read `t` or a walk.

The kernel's transform takes a function r of the chain to

    (K r)(x) = E[exp(θ · increment) r(X') | X = x],

or in continuous time to the generator of exp(θ · S) r(X). Its eigenvalue gives the cumulant Λ(θ). Here log r is a sum
of known functions with unknown coefficients, and a *transfer* maps those of log r to those of log K r.

`affine`: the functions are the monomials of degree 2 or less, and sympy shows that K keeps to them. This is exact.
`nodes`: they interpolate between the nodes of a grid, and the draws that move the chain are summed by quadrature.

`steady` solves for the fixed point, which is the eigenfunction. `averaged` shows Λ to the searches for tilts as the
cumulant of a walk without states. `twist` rewrites the rules so that they follow any r, and adds up the likelihood
ratio of what is really drawn. So an error in r costs variance and no bias.
"""
