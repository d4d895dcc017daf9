"""What `lundberg check` reports: the hypotheses of the papers' theorems, judged on one problem."""
