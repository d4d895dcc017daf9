"""Chains of many parts, without a list of their joint states.

`product` multiplies the laws of the parts that `chains/independent` finds. `alike` replaces parts that can
change places by their counts. Both are exact, and both are tried only where a plain list would be long.
"""

import math

from lundberg.runtime.process import Process

_SHORT_LIST = 2_000  # joint states; so few are solved sooner than their structure is found


def has_many_states(process: Process) -> bool:
    sizes = [state.high - state.low + 1 for state in process.states]
    return len(sizes) > 1 and sum(map(math.log, sizes)) > math.log(_SHORT_LIST)
