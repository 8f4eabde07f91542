"""The mathematics behind the mixtures' queries.

Tails underflow and missing rows turn into NaN by design, so each entry point silences NumPy's
floating-point errors for its own duration.
"""
