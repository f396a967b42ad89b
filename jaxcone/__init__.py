"""Problems over cones, in JAX."""
