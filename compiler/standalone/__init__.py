"""`lundberg compile`: Collamore's plain estimator for one query, as a Python file that needs no Lundberg.

A path follows one tilt θⱼ of a fixed mixture from its start to its end. With each rⱼ scaled to the mean 1 at the start,
a hit at the time τ has the weight

    1 / Σⱼ shareⱼ exp(θⱼ·(S(τ) − S(0)) − τ Λ(θⱼ)) rⱼ(X(τ)).

The file holds the kernel's moves and laws, and finds Λ and r itself, so a rounded θ costs no bias. It has none of a
run's steering, splitting and tables. Where those are what makes a run sound, `scope` refuses.

The code holds only numbers and the package's own words. All that the user wrote goes through `text.docstring`.
"""
