"""The kinds of problem, and the functions that solve them."""
