"""The PyMC model, its sampling, and the building blocks for a user's own model."""
