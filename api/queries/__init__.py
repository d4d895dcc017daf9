"""Carries out what is asked of a program: runs, sweeps, `solve`, derivations and conditional paths."""
