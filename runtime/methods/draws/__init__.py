"""Paths as functions of standard normals, which a mixture shifts toward the event."""
