"""The mathematics behind the mixtures' queries, on plain arrays.

The answers for many rows (`predictive`, `surprise`, `divergence`) are written once, on a table's
kernels; `numeric_table` presents a `KernelMixture` as a table whose columns are all plain numbers.

Tails underflow and missing rows turn into NaN by design, so each entry point silences NumPy's
floating-point errors for its own duration.
"""
