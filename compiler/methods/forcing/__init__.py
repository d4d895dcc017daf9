"""Forces rare jumps inside their windows, in models with clocks: repairs of a fixed length, and hazards that age.

A window lasts until a clock runs out. In it, rule j fires first with the chance p_j = ∫ r_j(s) exp(−H(s)) ds, and the
sampler makes it do so in proportion to p_j × the chance of the event afterwards. A pilot finds those chances from a
chain on modes, which say what is enabled and forget the clocks. The weight is the exact likelihood ratio.

It assumes continuous time, walks that move in straight lines between switches, and an event that is rare because some
jumps are. A few draws are forced into their tails, but unguided, so it fails where many must be unusual together.
"""
