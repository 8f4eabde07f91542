"""What makes a density a good detector: trimming before the fit, and smoothing after it."""
