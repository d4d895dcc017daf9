"""The law of a total S by the tilted fast Fourier transform (Embrechts and Frei; Grübel and Hermesmeier).

    P(S ≥ kh) = exp(K(θ) − θkh) × the inverse transform, at k, of E exp((θ − iω)S − K(θ)) / (1 − exp(−(θ − iω)h))

Each claim's law is put on the lattice of step h with its mean kept. `parts` and `modulated` build the total's transform
from the claims'. The tilt θ makes the tail at the level one of the largest entries, so that it keeps its digits however
small it is. A jump that passes the level by itself is clipped, which gives a heavy tail a tilt. `design` chooses the
clip, the tilt and the period, with a Chernoff bound on what each leaves out. `window` halves h, and `curve` takes the
limit. `payoff` writes an event or a formula as tails and their integrals.

It needs a Markov additive model, and a question about one sum of its walks. It declines where the lattice would be too
long, as for a billion claims, or where no one tilt brings the tail within the digits of a double.
"""
