"""The kernels of a `TableMixture`, and its own queries."""
