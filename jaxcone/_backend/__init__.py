"""Every choice that depends on the platform or on the version of JAX."""
