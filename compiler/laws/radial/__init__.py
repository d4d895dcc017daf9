"""Steps that are a heavy-tailed radius times an angle of any law."""
