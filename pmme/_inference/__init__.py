"""MAP fits, root finding, the choice of smoothing, sampling and the bootstrap."""
