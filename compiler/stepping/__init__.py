"""What the methods share that follow a model's own rules: its interpreter, warm-ups and pilot runs."""
