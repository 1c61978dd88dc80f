"""Using a surrogate honestly: cross-fitting, and the weight that it has earned."""
