"""The Newton loop, its linear solves, its implicit derivative and its result."""
