"""The chance of passing one plane, by time, state and gap, for any mix of tails.

`strata` slices each step's law by its own quantiles, `clouds` adds such laws up, `axis` doubles the time that they
span, and `chances` carries the event's indicator back from its deadline. Every grid follows the level of its own tail,
so chances and sizes may differ by any number of orders. The values are rough, and steer samplers.
"""
