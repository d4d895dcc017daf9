"""Plain Monte Carlo: the share p of n paths that hit, with the relative error √((1 − p) / (n p)).

It assumes nothing, and fails by seeing no hit once p is below about 1 / n. With no horizon some paths never end. A
pilot finds how many moves a hit takes, and older paths play Russian roulette, which keeps the mean. The interval is
then too short if hits can come far later than any that the pilot saw.
"""
