/* The part of check_kernels.c that checks the scores, conditionals and draws of a table. */

/* Code 0 is a root with a table in each kernel. Code 1 is its child, with a shared table. */
enum { ROOT_LEVELS = 2, CHILD_LEVELS = 3, N_COMBINATIONS = ROOT_LEVELS * CHILD_LEVELS };
enum { N_TERMS = N_KERNELS * N_COMBINATIONS, N_ROWS = 40 };

#define ROW_LENGTH (3 * d + 2)
#define ENTRY(lines, i, k) (lines)[(i) * GK_MAX_LANES + (k)]

/* One kernel with one combination of levels: its share of a row, and its numbers given that row. */
typedef struct {
    double mass, means[MAX_D];
    matrix covariance;
} term;

/* Empty working memory, with room for any of these checks. */
static gk_arena *arena(void)
{
    static _Alignas(64) char memory[1 << 20];
    static gk_arena room;
    room = (gk_arena){memory, 0};
    return &room;
}

static const double *logs_of(const double *values, int n)
{
    double *logs = scratch(n);
    FOR(i, n) logs[i] = log(values[i]);
    return logs;
}

static gk_table random_table(void)
{
    static const gk_node nodes[2] = {{-1, ROOT_LEVELS, 0, 0, 0, 1}, {0, CHILD_LEVELS, ROOT_LEVELS, 0, 1, 1}};
    static const ptrdiff_t order[MAX_D] = {0, 1, 2, 3, 4, 5, 6};
    static const double shared[N_COMBINATIONS] = {0.2, 0.3, 0.5, 0.6, 0.1, 0.3};
    double *gaussians = filled((d + 1) * (d + 2) / 2 * GK_MAX_LANES, -1, 1);
    double *tables = filled(ROOT_LEVELS * GK_MAX_LANES, 0.2, 0.8), w[MAX_MONOMIALS];

    FOR(k, GK_MAX_LANES) {
        matrix covariance;
        precision_of(random_triangle(w), covariance);
        FOR(i, d) FOR(j, i + 1) ENTRY(gaussians, 1 + d + i * (i + 1) / 2 + j, k) = covariance[i][j];
        ENTRY(tables, 1, k) = 1 - ENTRY(tables, 0, k);
        if (k >= N_KERNELS) ENTRY(gaussians, 0, k) = -INFINITY;
    }
    const int n_levels = ROOT_LEVELS + CHILD_LEVELS;
    const gk_table model = {
        .n_kernels = N_KERNELS, .n_numbers = d, .n_codes = 2, .n_levels = n_levels,
        .n_padded = GK_MAX_LANES, .most_combinations = N_COMBINATIONS, .most_terms = N_COMBINATIONS,
        .number_order = order, .code_order = order, .nodes = nodes, .gaussians = gaussians,
        .tables = tables, .log_tables = logs_of(tables, ROOT_LEVELS * GK_MAX_LANES),
        .shared_tables = shared, .log_shared_tables = logs_of(shared, N_COMBINATIONS),
        .shifts = filled(n_levels * d + GK_MAX_LANES, -0.5, 0.5), .shift_sizes = filled(2 * d, 1, 2)};
    return model;
}

/* Each number and code is missing with this probability. A row's last number may be an interval. */
static double *table_rows(double missing, int has_intervals)
{
    double *rows = filled(N_ROWS * ROW_LENGTH, -1, 1);
    FOR(r, N_ROWS) {
        double *row = rows + r * ROW_LENGTH;
        FOR(j, d) row[d + j] = row[j], row[2 * d + j] = 0;
        if (has_intervals && r % 2) row[2 * d - 1] += uniform(0.2, 2);
        row[3 * d] = floor(uniform(0, ROOT_LEVELS)), row[3 * d + 1] = floor(uniform(0, CHILD_LEVELS));
        FOR(j, d + 2) if (uniform(0, 1) < missing) row[j < d ? j : 2 * d + j] = NAN;
    }
    return rows;
}

static term term_of(const gk_table *model, const double *row, int index)
{
    const int k = index / N_COMBINATIONS, root = index / CHILD_LEVELS % ROOT_LEVELS, child = index % CHILD_LEVELS;
    const int agrees = !(fabs(row[3 * d] - root) > 0 || fabs(row[3 * d + 1] - child) > 0);
    term t = {agrees * exp(ENTRY(model->gaussians, 0, k)), {0}, {{0}}};

    t.mass *= ENTRY(model->tables, root, k) * model->shared_tables[index % N_COMBINATIONS];
    FOR(i, d) {
        t.means[i] = ENTRY(model->gaussians, 1 + i, k) + model->shifts[root * d + i] +
                     model->shifts[(ROOT_LEVELS + child) * d + i];
        FOR(j, i + 1)
            t.covariance[i][j] = t.covariance[j][i] = ENTRY(model->gaussians, 1 + d + i * (i + 1) / 2 + j, k);
    }
    FOR(j, d) {
        if (isnan(row[j])) continue;
        const term before = t;
        const double variance = t.covariance[j][j], low = row[j] - t.means[j], high = row[d + j] - t.means[j];
        if (row[j] != row[d + j]) {
            t.mass *= (erf(high / sqrt(2 * variance)) - erf(low / sqrt(2 * variance))) / 2;
            continue;
        }
        t.mass *= exp(-low * low / (2 * variance)) / sqrt(2 * M_PI * variance);
        FOR(a, d) {
            t.means[a] += before.covariance[a][j] / variance * low;
            FOR(b, d) t.covariance[a][b] -= before.covariance[a][j] * before.covariance[j][b] / variance;
        }
    }
    return t;
}

static double density_of(const gk_table *model, const double *row)
{
    double total = 0;
    FOR(i, N_TERMS) total += term_of(model, row, i).mass;
    return total;
}

static void check_table_logpdf(void)
{
    const gk_table model = random_table();
    double *rows = table_rows(0.25, 1), *out = scratch(N_ROWS);

    table->table_logpdf(&model, rows, N_ROWS, out, arena());
    FOR(r, N_ROWS) check_to(1e-9, "table_logpdf", out[r], log(density_of(&model, rows + r * ROW_LENGTH)));
}

/* The same rows as cells of plain numbers and categories: their encoding, their scores, the root's
 * surprise, and their p-values under tests whose curve is a line. */
static void check_cells(void)
{
    static const double levels[CHILD_LEVELS] = {0, 1, 2}, identity[4] = {0, 0, 1, 0};
    static const double zeros[4 * MAX_D + 10] = {0}, scores[2] = {-100, 0}, probabilities[2] = {0, 1};
    static const gk_relations none = {0, 0, NULL, NULL, zeros, zeros, zeros, zeros};
    const int n_fields = d + 2;
    gk_field fields[MAX_D + 2];
    FOR(j, n_fields)
        fields[j] = (gk_field){
            .number = j < d ? j : -1, .code = j < d ? -1 : j - d, .indicator = -1, .is_label = j >= d,
            .n_points = j < d ? 0 : j == d ? ROOT_LEVELS : CHILD_LEVELS, .n_pieces = j < d, .points = levels,
            .pieces = identity, .lower = -INFINITY, .upper = INFINITY, .reflect_below = -INFINITY,
            .reflect_above = INFINITY, .widest_exact = INFINITY};
    const gk_encoder encoder = {.n_fields = n_fields, .n_numbers = d, .n_codes = 2, .fields = fields};
    const gk_table model = random_table();
    const gk_density density = {&encoder, &none, &model};
    const gk_tests tests = {zeros, filled(2 * n_fields + 2, 100, 100), zeros, zeros, 2, scores, probabilities, 10, 1, 1};
    double *rows = table_rows(0.25, 0), *data = scratch(N_ROWS * n_fields), *encoded = scratch(N_ROWS * ROW_LENGTH);
    double *out = scratch(N_ROWS), *surprises = scratch(N_ROWS * n_fields), *p_values = scratch(N_ROWS);
    const gk_cells cells = {data, n_fields, 1};
    ptrdiff_t suspects[2 * N_ROWS];

    FOR(r, N_ROWS) FOR(j, n_fields) data[r * n_fields + j] = rows[r * ROW_LENGTH + (j < d ? j : 2 * d + j)];
    table->encode(&encoder, cells, N_ROWS, encoded, out);
    table->cells_logpdf(&density, cells, NULL, N_ROWS, out, arena());
    table->cells_explain(&density, cells, NULL, N_ROWS, surprises, NULL, arena());
    table->cells_judge(&density, &tests, cells, N_ROWS, p_values, suspects, arena());
    FOR(r, N_ROWS) {
        double *row = rows + r * ROW_LENGTH;
        const double own = density_of(&model, row);
        double evidence = n_fields + 1 + pow(own, -0.01);
        FOR(j, n_fields) evidence += exp(surprises[r * n_fields + j] / 100);
        check("encode", density_of(&model, encoded + r * ROW_LENGTH), own);
        check_to(1e-9, "cells_logpdf", out[r], log(own));
        check_to(1e-9, "cells_judge", p_values[r], 1 - log(evidence) / 100);
        row[3 * d] = 1 - row[3 * d];
        const double other = density_of(&model, row);
        check_to(1e-9, "cells_explain", surprises[r * n_fields + d], log((own + other) / (own + fmin(own, other))));
    }
}

/* At any value of its number, a conditional's terms sum to the density of the completed row. */
static void check_table_conditionals(void)
{
    const gk_table model = random_table();
    const int target = d / 2;
    double *rows = table_rows(0.25, 0);
    double *logs = scratch(N_TERMS), *means = scratch(N_TERMS), *deviations = scratch(N_TERMS);

    FOR(r, N_ROWS) {
        double *row = rows + r * ROW_LENGTH, total = 0;
        const int width = N_KERNELS * (isnan(row[3 * d]) ? ROOT_LEVELS : 1) * (isnan(row[3 * d + 1]) ? CHILD_LEVELS : 1);
        row[target] = NAN;
        table->table_conditionals(&model, row, 1, target, 0, logs, means, deviations, arena());
        check("a conditional's width", logs[0], width);
        table->table_conditionals(&model, row, 1, target, width, logs, means, deviations, arena());
        row[target] = row[d + target];
        FOR(i, width) {
            const double z = (row[target] - means[i]) / deviations[i];
            total += exp(logs[i] - z * z / 2) / sqrt(2 * M_PI) / deviations[i];
        }
        check("table_conditionals", log(total), log(density_of(&model, row)));
    }
}

/* Each term is drawn as often as it should be, within five standard deviations and one draw. */
static void check_draw_codes(void)
{
    enum { N = GK_TABLE_ROWS, N_CALLS = 8 };
    const gk_table model = random_table();
    double *row = table_rows(0, 0), *rows = scratch(N * ROW_LENGTH), counts[N_TERMS] = {0};
    uint64_t seeds[N];
    ptrdiff_t kernels[N];

    row[3 * d] = row[3 * d + 1] = NAN;
    if (d % 2) FOR(j, d - 1) row[j] = NAN;
    if (d == 3) row[d - 1] = NAN; /* no shift matters, so the forest draws the codes */
    FOR(call, N_CALLS) {
        FOR(i, N * ROW_LENGTH) rows[i] = row[i % ROW_LENGTH];
        FOR(r, N) seeds[r] = (uint64_t)uniform(0, 0x1p63);
        table->draw_codes(&model, rows, N, seeds, kernels, arena());
        FOR(r, N) {
            const double *codes = rows + r * ROW_LENGTH + 3 * d;
            counts[kernels[r] * N_COMBINATIONS + (int)codes[0] * CHILD_LEVELS + (int)codes[1]]++;
        }
    }
    FOR(i, N_TERMS) {
        const double wanted = N * N_CALLS * term_of(&model, row, i).mass / density_of(&model, row);
        check_to((5 * sqrt(wanted) + 1) / (1 + wanted), "draw_codes", counts[i], wanted);
    }
}

/* Present numbers stay within their intervals. A lone missing one is its conditional mean, plus its
 * deviation times the given noise. */
static void check_draw_numbers(void)
{
    const gk_table model = random_table();
    double *rows = table_rows(0, 1), *noise = filled(N_ROWS * d, -2, 2), *numbers = scratch(N_ROWS * d);
    uint64_t seeds[N_ROWS];
    ptrdiff_t indices[N_ROWS], kernels[N_ROWS];

    FOR(r, N_ROWS) {
        indices[r] = N_ROWS - 1 - r, kernels[r] = r / 3 % N_KERNELS, seeds[r] = r;
        if (r % 2 == 0) rows[r * ROW_LENGTH + r / 4 % d] = NAN;
    }
    FOR(i, N_ROWS * d) numbers[i] = noise[i];
    table->draw_numbers(&model, rows, indices, N_ROWS, seeds, kernels, numbers, arena());
    FOR(r, N_ROWS) {
        const double *row = rows + r * ROW_LENGTH, *drawn = numbers + r * d;
        const int combination = (int)row[3 * d] * CHILD_LEVELS + (int)row[3 * d + 1];
        const term t = term_of(&model, row, (int)kernels[r] * N_COMBINATIONS + combination);
        FOR(j, d)
            check("draw_numbers", drawn[j],
                  isnan(row[j]) ? t.means[j] + sqrt(t.covariance[j][j]) * noise[r * d + j]
                                : fmin(fmax(drawn[j], row[j]), row[d + j]));
    }
}
