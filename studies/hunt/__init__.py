"""A hunt for wrong numbers: seeded models whose truth is known without Lundberg.

`kinds/` writes the models, `truths/` solves them, and `verdicts` holds Lundberg's answers against the truths.
"""
