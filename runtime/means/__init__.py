"""Samplers for a mean whose mass lies apart from that of its event."""
