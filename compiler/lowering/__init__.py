"""From the syntax tree to a `Program`: names are resolved, params filled in, and vectors taken apart."""
