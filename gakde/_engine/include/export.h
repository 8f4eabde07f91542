/* What an exported model adds to the core: it reads a row of doubles as the Python schema reads a
 * table's columns, and finds the working memory for one call. */
#ifndef GAKDE_EXPORT_H
#define GAKDE_EXPORT_H

#include <stdlib.h>

#include "alarm.h"
#include "calendar.h"

/* The seconds from 1970 to the year 1, to the end of 9999 and to 2100; and in the calendar's 400 years. */
#define EARLIEST -62135596800.0
#define LATEST 253402300800.0
#define YEAR_2100 4102444800.0
#define CALENDAR_PERIOD (146097 * GK_DAY)
/* What is passed over at the ends of a label. */
#define SPACES " \t\r\n"

/* For the model's static arrays. In Windows SDK 10.0.26100, NAN is a call and not a constant, so
 * MSVC gets both values by the overflow that the earlier SDKs used. */
#ifdef _MSC_VER
#pragma warning(disable : 4056 4756)
#define GK_INFINITY (1e300 * 1e300)
#define GK_NAN (-(GK_INFINITY * 0.0))
#else
#define GK_INFINITY ((double)INFINITY)
#define GK_NAN ((double)NAN)
#endif

enum { UNREAD_COLUMN, NUMBER_COLUMN, LABEL_COLUMN, TIME_COLUMN };

typedef struct {
    ptrdiff_t kind;
    ptrdiff_t name; /* where it starts in the model's text */
    /* A number that a cast has moved off a point or a bound: the lowest, the highest, and what they mean. */
    ptrdiff_t n_snaps;
    const double *snaps;
    /* Each level's cell, and the log of its share of that. Rare levels have one cell between them. */
    ptrdiff_t n_levels;
    const double *cells, *log_shares;
    /* Where the levels' spellings start in the text, in the order of strcmp, and the level of each. */
    ptrdiff_t n_labels;
    const ptrdiff_t *labels, *levels;
    /* When a zone's offset changes, up to the year 2500; and the offsets, from before the first change on. */
    ptrdiff_t n_changes;
    const double *changes, *offsets;
} gk_column;

enum { WHOLE_VALUE = -1, TIME_SINCE = -2 };

/* Where a field's cell comes from. */
typedef struct {
    ptrdiff_t field, column;
    ptrdiff_t part;   /* one of the two above, or a gk_calendar_part */
    ptrdiff_t anchor; /* the column that a time counts from, or -1 for the `origin` */
    ptrdiff_t on_wall, from_midnight;
    double origin, farthest;
} gk_source;

typedef struct {
    ptrdiff_t n_columns, n_sources;
    const gk_column *columns;
    const gk_source *sources;
    const unsigned char *text;
    const double *given; /* a cell for each field: what a conditional is given, and else NaN */
    double log_given;
    const gk_density *density;
    const gk_tests *tests;
    /* By kernel, or NULL: for a complete row, the lines of Cholesky's factor, each with 1 / L_ii and the log-volume so far. */
    const double *factors;
} gk_export;

static const char *find_name(const gk_export *model, int column)
{
    return column >= 0 && column < model->n_columns ? (const char *)model->text + model->columns[column].name : NULL;
}

/* Returns the level that these characters spell, or -1. */
static double search_labels(const gk_export *model, const gk_column *column, const char *label, size_t length)
{
    for (ptrdiff_t low = 0, high = column->n_labels; low < high;) {
        const ptrdiff_t middle = (low + high) / 2;
        const char *own = (const char *)model->text + column->labels[middle];
        const int order = strncmp(label, own, length);
        if (order == 0 && own[length] == 0) return (double)column->levels[middle];
        if (order <= 0) high = middle;
        else low = middle + 1;
    }
    return -1;
}

static double find_label(const gk_export *model, int column, const char *label)
{
    if (column < 0 || column >= model->n_columns) return HUGE_VAL;
    const gk_column *own = model->columns + column;
    if (label == NULL || own->kind == UNREAD_COLUMN) return NAN;
    if (own->kind != LABEL_COLUMN) return HUGE_VAL;
    const double exact = search_labels(model, own, label, strlen(label));
    if (exact >= 0) return exact;
    label += strspn(label, SPACES);
    size_t length = strlen(label);
    while (length > 0 && strchr(SPACES, label[length - 1])) length--;
    return length > 0 ? search_labels(model, own, label, length) : (double)NAN;
}

INLINE int is_unreadable(const gk_column *column, double value)
{
    if (column->kind == TIME_COLUMN) return value < EARLIEST || value > LATEST;
    return column->kind == LABEL_COLUMN && fabs(value) > DBL_MAX;
}

/* What a column's clocks show at a time. Its rules repeat with the calendar from 2100 on. */
static double wall_time(const gk_column *column, double time)
{
    const double folded = time > YEAR_2100 ? YEAR_2100 + fmod(time - YEAR_2100, CALENDAR_PERIOD) : time;
    int passed;
    count_up_to(column->changes, column->n_changes, &folded, 1, &passed);
    return time + column->offsets[passed];
}

static double time_since(const gk_export *model, const gk_source *source, const double *row)
{
    double time = row[source->column], origin = source->origin;
    if (source->on_wall) time = wall_time(model->columns + source->column, time);
    if (source->anchor >= 0) {
        origin = row[source->anchor];
        if (source->on_wall) origin = wall_time(model->columns + source->anchor, origin);
        if (source->from_midnight) origin = floor(origin / GK_DAY) * GK_DAY;
    }
    const double distance = time - origin, farthest = source->farthest;
    return rint((distance > farthest ? farthest : distance < -farthest ? -farthest : distance) * 1e6) / 1e6;
}

/* Returns one field's cell, and adds a pooled label's share to `log_shares`. */
static double read_cell(const gk_export *model, const gk_source *source, const double *row, double *log_shares)
{
    const gk_column *column = model->columns + source->column;
    const double value = row[source->column];

    if (value != value || column->kind == UNREAD_COLUMN) return NAN;
    if (source->part == TIME_SINCE) return time_since(model, source, row);
    if (source->part != WHOLE_VALUE) return calendar_part(wall_time(column, value), (gk_calendar_part)source->part);
    if (column->kind == LABEL_COLUMN) {
        if (!(value >= 0 && value < (double)column->n_levels && value == floor(value))) return -1;
        *log_shares += column->log_shares[(ptrdiff_t)value];
        return column->cells[(ptrdiff_t)value];
    }
    EACH(i, column->n_snaps)
        if (column->snaps[3 * i] <= value && value <= column->snaps[3 * i + 1]) return column->snaps[3 * i + 2];
    return value;
}

/* Writes all fields' cells. Returns the first column that cannot be read, or -1. */
static int read_cells(const gk_export *model, const double *row, double *cells, double *log_shares)
{
    EACH(j, model->density->encoder->n_fields) cells[j] = model->given[j];
    EACH(i, model->n_sources) {
        const gk_source *source = model->sources + i;
        if (is_unreadable(model->columns + source->column, row[source->column])) return (int)source->column;
        cells[source->field] = read_cell(model, source, row, log_shares);
    }
    return -1;
}

/* Gives an arena the bytes that it has counted. Returns what must be freed, or NULL if there is no room. */
static void *allocate(gk_arena *arena)
{
    char *memory = malloc(arena->used + 64);
    arena->memory = memory ? memory + (64 - (size_t)memory % 64) : NULL, arena->used = 0;
    return memory;
}

static double score_one(const gk_export *model, const double *row)
{
    const ptrdiff_t n_fields = model->density->encoder->n_fields;
    double log_shares = 0, log_density = -HUGE_VAL;
    gk_arena arena = {NULL, 0};
    evaluator e;

    open_evaluator(&e, model->density, 1, &arena), (void)GK_TAKE(&arena, double, n_fields);
    void *memory = allocate(&arena);
    if (memory == NULL) return NAN;
    open_evaluator(&e, model->density, 1, &arena);
    double *cells = GK_TAKE(&arena, double, n_fields);
    if (model->factors) start_from_factors(&e.scorer, model->factors);
    if (read_cells(model, row, cells, &log_shares) < 0) score_cells(&e, in_rows(cells, n_fields), NULL, 1, &log_density);
    free(memory);
    return log_density - model->log_given + log_shares;
}

static double judge_one(const gk_export *model, const double *row, int *column)
{
    const ptrdiff_t n_fields = model->density->encoder->n_fields;
    double log_shares = 0, p_value = 0;
    gk_arena arena = {NULL, 0};
    ptrdiff_t suspect[2];
    judge g;

    if (column) *column = -1;
    open_judge(&g, model->density, model->tests, 1, &arena), (void)GK_TAKE(&arena, double, n_fields);
    void *memory = allocate(&arena);
    if (memory == NULL) return NAN;
    open_judge(&g, model->density, model->tests, 1, &arena);
    double *cells = GK_TAKE(&arena, double, n_fields);
    int blamed = read_cells(model, row, cells, &log_shares);
    if (blamed < 0) {
        judge_cells(&g, in_rows(cells, n_fields), 1, &p_value, suspect);
        blamed = (int)model->sources[suspect[0]].column; /* a monitor's density hides no field */
    }
    free(memory);
    if (column) *column = blamed;
    return p_value;
}

#endif
