"""Steps that are polynomials of degree two in normal draws: weighted chi-squares, products, delta-gamma losses.

For standard normals z, and wherever P = I − 2A is positive definite,

    log E exp(zᵀA z + b·z) = bᵀP⁻¹b / 2 − log det(P) / 2,

and under that tilt z is normal again, with the mean P⁻¹b and the covariance P⁻¹. `integral` has this in sympy, for
`explain` and for the atom. `forms` finds A and b in a step's formulas.
"""
