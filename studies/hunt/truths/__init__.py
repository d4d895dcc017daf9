"""Solutions that owe nothing to Lundberg. Each adds only positive terms, or works in logs, to hold in far tails."""
