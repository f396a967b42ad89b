"""Linear solves, equilibration and the tolerances that they share."""
