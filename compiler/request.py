"""What can be asked about an event. The table of methods reads this before NumPy is imported."""

from typing import Literal

# Its probability or a mean given it; whole paths on which it happens; the exponent of its hitting time.
Request = Literal["event", "paths", "exponent"]
