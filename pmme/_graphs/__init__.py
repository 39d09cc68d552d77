"""The formulas, as PyTensor graphs."""
