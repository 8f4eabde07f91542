"""The public mixtures and their queries.

Tails underflow and missing rows turn into NaN by design, so each query silences NumPy's
floating-point errors for its own duration.
"""
