"""`P(A at inf)` and `E(EXPR at inf)`: averages over all time, from the model's own start.

`subject` cuts the model down to what bears on the query, and refuses what can have no long-run law. `plan` then takes
the first form that applies.
"""
