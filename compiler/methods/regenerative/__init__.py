"""`exponent(A)` from cycles between visits to one state (Glynn).

With τ the time of the return and T that of the hit, the rate λ at which P(T > t) decays is the root of

    E[exp(λ τ); τ < T] = 1.

It assumes that the process is irreducible outside the target, and that cycles die out faster than exp(−λt). Its
interval rests on their dying out faster than exp(−2λt). Both are judged from the tail of the pilot's cycle times, so it
fails quietly if a part of the state space holds paths for long and no pilot cycle enters it.
"""
