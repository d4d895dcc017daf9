"""The language server. It reads and lowers a model as it is typed, and never plans or runs a query."""
