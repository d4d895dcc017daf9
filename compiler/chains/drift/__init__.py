"""What a chain does beyond the states that were listed, proved from its formulas (Foster and Lyapunov).

Let QV be the mean change of a function V of the states, in a step or a unit of time.

`quadratic`: if QV ≤ -ε outside a finite core, the core is reached within a mean time of (V - min V) / ε.
`exponential`: if QW ≤ -λW for a positive W, then W bounds the chance of coming back, and the tail of the time away.
`outward`: where no such function exists, a direction in which the rules do not pull back.

A function is fitted at sample points, and counts only once interval arithmetic has checked it on boxes that cover all
states up to 2^53, where doubles stop holding whole numbers. A proof can fail for a stable chain: when its drift fades
far out, or when a guard compares two unbounded states. The caller must then say that its cut is not bounded.
"""
