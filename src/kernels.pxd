# Declarations for kernels/kernels.h, which documents them.

from libc.stdint cimport uint64_t

from model cimport Arena, Cells, Density, Encoder, Table, Tests


cdef extern from "kernels.h" nogil:
    enum:
        TILE "GK_TILE"
        MAX_LANES "GK_MAX_LANES"
        BIN_BITS "GK_BIN_BITS"

    ctypedef struct Rows "gk_rows":
        const char *data
        Py_ssize_t row_stride, column_stride
        int is_float32

    ctypedef struct Bounds "gk_bounds":
        const double *lower
        const double *upper
        double log_beyond

    ctypedef struct Mixture "gk_mixture":
        Py_ssize_t n_kernels, n_features
        const double *packed
        const double *shared
        double log_scale
        int has_missing
        Py_ssize_t n_categories
        const Py_ssize_t *first_levels

    Py_ssize_t sums_length "gk_sums_length"(const Mixture *)
    Py_ssize_t gaussian_length "gk_gaussian_length"(const Mixture *)
    Py_ssize_t kernel_length "gk_kernel_length"(const Mixture *)
    Py_ssize_t em_scratch "gk_em_scratch"(const Mixture *)
    Py_ssize_t matrix_scratch "gk_matrix_scratch"(Py_ssize_t)

    ctypedef struct Single "gk_single":
        Py_ssize_t n_kernels, n_features
        const float *packed
        const float *shared
        double log_scale
        Py_ssize_t n_split
        const double *origin
        const double *scale
        Py_ssize_t kernel_length

    ctypedef int Question "gk_question"
    Py_ssize_t univariate_scratch "gk_univariate_scratch"(Py_ssize_t)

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
        void (*logpdf)(
            const Mixture *, const Bounds *, const Rows *, Py_ssize_t, double, double *,
            double *) noexcept nogil
        void (*single_logpdf)(
            const Single *, const Bounds *, const Rows *, Py_ssize_t, double, double *,
            double *) noexcept nogil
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
            const Mixture *, const double *, unsigned char *, double, double *,
            double *) noexcept nogil
        void (*assign)(
            const Mixture *, const double *, unsigned char *, double, double *, double *,
            double *, double *) noexcept nogil
        double (*exponents)(const double *, const double *, Py_ssize_t, double *) noexcept nogil
        void (*encode)(const Encoder *, Cells, Py_ssize_t, double *, double *) noexcept nogil
        void (*cells_logpdf)(
            const Density *, Cells, const double *, Py_ssize_t, double *, Arena *) noexcept nogil
        void (*cells_explain)(
            const Density *, Cells, const unsigned char *, Py_ssize_t, double *, double *,
            Arena *) noexcept nogil
        void (*cells_judge)(
            const Density *, const Tests *, Cells, Py_ssize_t, double *, Py_ssize_t *,
            Arena *) noexcept nogil
        void (*table_logpdf)(
            const Table *, const double *, Py_ssize_t, double *, Arena *) noexcept nogil
        void (*table_conditionals)(
            const Table *, const double *, Py_ssize_t, Py_ssize_t, Py_ssize_t, double *, double *,
            double *, Arena *) noexcept nogil
        void (*draw_codes)(
            const Table *, double *, Py_ssize_t, const uint64_t *, Py_ssize_t *,
            Arena *) noexcept nogil
        void (*draw_numbers)(
            const Table *, const double *, const Py_ssize_t *, Py_ssize_t, const uint64_t *,
            const Py_ssize_t *, double *, Arena *) noexcept nogil
        void (*univariate)(
            Question, const double *, const double *, const double *, Py_ssize_t, const double *,
            Py_ssize_t, double *, double *) noexcept nogil
        double (*whitener)(const double *, Py_ssize_t, double *, double *) noexcept nogil
        void (*gram)(const double *, Py_ssize_t, double *) noexcept nogil
        double (*tridiagonal)(
            const double *, const double *, Py_ssize_t, double *, double *, double *) noexcept nogil

    const VectorTable *supported "gk_supported"(int index)
    int gk_openmp_threads()
