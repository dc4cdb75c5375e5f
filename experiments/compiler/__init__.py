"""Random steps, on which the compiler is compared with `lax.scan`."""
