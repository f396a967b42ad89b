"""What the kinds of problem share: base classes, matrices and functions."""
