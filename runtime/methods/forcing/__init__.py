"""Forces the rare jumps of a model with clocks inside their windows."""
