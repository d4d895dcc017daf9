"""`verify`: one query by every method that applies, and whether they agree."""
