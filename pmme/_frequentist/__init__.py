"""The mode, the calibration, the root of the estimating equation, and the bootstrap."""
