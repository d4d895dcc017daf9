"""The score of a path: the derivative of its log likelihood under the model, along several directions at once."""
