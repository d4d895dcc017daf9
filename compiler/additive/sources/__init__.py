"""Walks that many independent chains feed, without a list of the joint states.

If each chain adds its own part to the walks, K(θ) is a Kronecker product, or in continuous time a Kronecker sum. So

    Λ(θ) = Σ Λᵢ(θ),    r(x) = Π rᵢ(xᵢ),

and the chains stay independent under every tilt. `split` finds them, `kernel` lays their states side by side, and
`sampling` hands them to the runtime. It assumes that each chain is irreducible and that the event names no state.
"""
