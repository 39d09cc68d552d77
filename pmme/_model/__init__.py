"""The likelihood: measurement times population times outcome, summed over the cells of X."""
