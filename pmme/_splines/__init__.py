"""B-splines, their priors, and the grid of cells on the support."""
