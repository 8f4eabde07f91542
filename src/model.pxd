# Declarations for the headers in gakde/_engine/include, which document them. The functions here are
# the ones that need no wide vectors; the rest come through the table in kernels.pxd.

cdef extern from * nogil:
    """
    #ifdef __GNUC__
    #pragma GCC diagnostic ignored "-Wunused-function"
    #endif
    """

cdef extern from "model.h" nogil:
    enum:
        TABLE_ROWS "GK_TABLE_ROWS"
        MOST_COMPLETIONS "GK_MOST_COMPLETIONS"

    ctypedef struct Cells "gk_cells":
        const double *data
        Py_ssize_t row_step, column_step

    ctypedef struct Field "gk_field":
        pass

    ctypedef struct Encoder "gk_encoder":
        Py_ssize_t n_fields, n_numbers, n_codes
        const Field *fields

    ctypedef struct Relations "gk_relations":
        pass

    ctypedef struct Table "gk_table":
        pass

    ctypedef struct Density "gk_density":
        pass

    ctypedef struct Tests "gk_tests":
        pass

    ctypedef struct Arena "gk_arena":
        char *memory
        size_t used

cdef extern from "alarm.h" nogil:
    ctypedef struct Equations "equations":
        int count
        int *pivots
        int *is_missing

    void open_equations(Equations *, const Encoder *, const Relations *, Arena *)
    bint read_members(Equations *, const double *)
    void count_steps(Equations *, const double *)
    bint solve_members(Equations *, double *)
    double solve_for_pivot(Equations *, int, double *)
    double reduce_members(Equations *, double *)
    int count_values(Equations *, const double *, int, double *)
    int complete_members(Equations *, double *)
    double miss_of(const Equations *, int)
    const Field *field_of(const Equations *, int)
    bint is_possible(const Field *, double)

    ctypedef struct Findings "findings":
        const double *cells
        const unsigned char *is_novel
        const unsigned char *is_missing
        const double *of_values
        const double *of_missing
        double log_density

    void count_up_to(const double *, Py_ssize_t, const double *, int, int *)
    bint is_novel(const Field *, double)
    double weigh(const Encoder *, const Tests *, const double *, const Findings *, double *)

cdef extern from "calendar.h" nogil:
    ctypedef int CalendarPart "gk_calendar_part"
    double calendar_part(double, CalendarPart)
