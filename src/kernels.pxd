# Declarations for kernels/kernels.h, which documents them.

cdef extern from "kernels.h" nogil:
    enum:
        TILE "GK_TILE"
        MAX_LANES "GK_MAX_LANES"
        BIN_BITS "GK_BIN_BITS"

    ctypedef struct Rows "gk_rows":
        const char *data
        Py_ssize_t row_stride, column_stride
        int is_float32

    ctypedef struct Mixture "gk_mixture":
        Py_ssize_t n_kernels, n_features
        const double *packed
        const double *shared
        double log_scale

    ctypedef struct Ladder "gk_ladder":
        Py_ssize_t n_rungs, stride
        const double *rates

    ctypedef struct Binning "gk_binning":
        Py_ssize_t n_functions, n_octaves
        double scale
        const double *coefficients

    ctypedef struct Monomials "gk_monomials":
        Py_ssize_t count, n_stored
        const int *factors

    ctypedef struct VectorTable "gk_kernels":
        const char *name
        void (*logpdf)(const Mixture *, const Rows *, Py_ssize_t, double *, double *) noexcept nogil
        double (*exp2_sum)(const double *, Py_ssize_t) noexcept nogil
        void (*profiles)(
            const double *, Py_ssize_t, const double *, Py_ssize_t, Py_ssize_t, const Ladder *,
            double *, double *) noexcept nogil
        void (*binned_sums)(
            const double *, Py_ssize_t, const double *, Py_ssize_t, Py_ssize_t, const Binning *,
            double *, double *) noexcept nogil
        void (*pair_sums)(
            const double *, Py_ssize_t, Py_ssize_t, Py_ssize_t, const Ladder *, double *,
            double *) noexcept nogil
        void (*moments)(
            const double *, double, const double *, Py_ssize_t, Py_ssize_t, double,
            const Monomials *, double *, double *) noexcept nogil
        double (*expect)(
            const Mixture *, const double *, unsigned char *, double, const Monomials *,
            double *, double *) noexcept nogil
        void (*assign)(
            const Mixture *, const double *, unsigned char *, double, double *, double *,
            double *) noexcept nogil
        double (*exponents)(const double *, const double *, Py_ssize_t, double *) noexcept nogil

    const VectorTable *supported "gk_supported"(int index)
    int gk_openmp_threads()
