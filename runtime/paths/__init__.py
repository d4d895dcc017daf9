"""Blocks of paths: how they move, and where they first enter a target."""
