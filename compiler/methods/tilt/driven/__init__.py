"""Tilting where the chain is not finite, or the rules read a walk or `t`. `compiler.driven` has the kernel's transform.

A mixture has members of two kinds. A `steady` one follows the eigenfunction of a tilt θ. A `timed` one aims at a piece
at one time T, and follows h(t, x, s) = E[exp(λ · (X(T), S(T)))], which an affine model has in closed form. It serves a
near horizon, a long memory, a target on the chain itself, and rates that change with the time.

Both are free of bias. They fail as any tilt does, by a way into the target that has no member. So a mixture runs only
if a pilot finds the probability near its Chernoff bound.
"""
