"""Curved targets. As in Blanchet and Liu, jumps are forced toward a larger set of planes, and only true hits count."""
