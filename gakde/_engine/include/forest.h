/* The probability of a row's codes under a table's forest, with the missing ones summed out.
 *
 * A vector's lanes are kernels. `codes` holds each code's level, or -1 if it is missing. Missing
 * codes are summed out exactly by the sum-product algorithm, from the leaves to the roots.
 */
#ifndef GAKDE_FOREST_H
#define GAKDE_FOREST_H

#include "model.h"
#include "normal.h"

/* Entry i of the vector of kernels that starts at k, in one of a table's arrays by kernel. */
#define ENTRY(table, array, i, k) v_load((table)->array + (i) * (table)->n_padded + (k))
#define EACH_KERNEL(k, table) for (ptrdiff_t k = 0; k < (table)->n_kernels; k += LANES)

/* Calls function(count, ...) on the vectors from each v on, for a constant count of up to UNROLL. Their
 * sums are independent, and so overlap in time. */
#define IN_BLOCKS(v, n_vectors, function, ...) \
    do { \
        ptrdiff_t v = 0; \
        for (; v + UNROLL <= (n_vectors); v += UNROLL) function(UNROLL, __VA_ARGS__); \
        if (v + 2 <= (n_vectors)) function(2, __VA_ARGS__), v += 2; \
        if (v < (n_vectors)) function(1, __VA_ARGS__); \
    } while (0)

typedef struct {
    const gk_table *table;
    int *codes;
    int *has_evidence; /* whether a missing code has a known one below it */
    int *entries, n_entries, needs_messages; /* the entries of codes whose parent is known too */
    double log_shared;
    vec *evidence, *posterior; /* for each level */
} forest;

INLINE vec table_entry(const gk_table *table, const gk_node *node, ptrdiff_t k, ptrdiff_t parent_level,
                       ptrdiff_t level, int as_log)
{
    const ptrdiff_t i = node->first_entry + parent_level * node->n_levels + level;
    if (node->is_shared) return v_set((as_log ? table->log_shared_tables : table->shared_tables)[i]);
    return as_log ? ENTRY(table, log_tables, i, k) : ENTRY(table, tables, i, k);
}

/* A root has one parent level, which is always known. */
INLINE int parent_level(const forest *f, const gk_node *node)
{
    return node->parent < 0 ? 0 : f->codes[node->parent];
}

static void open_forest(forest *f, const gk_table *table, gk_arena *arena)
{
    f->table = table;
    f->codes = GK_TAKE(arena, int, table->n_codes), f->has_evidence = GK_TAKE(arena, int, table->n_codes);
    f->entries = GK_TAKE(arena, int, table->n_codes);
    f->evidence = GK_TAKE(arena, vec, table->n_levels), f->posterior = GK_TAKE(arena, vec, table->n_levels);
}

/* Must follow every change of the codes. */
static void read_codes(forest *f)
{
    const gk_table *table = f->table;
    f->n_entries = f->needs_messages = 0, f->log_shared = 0;
    for (ptrdiff_t j = 0; j < table->n_codes; j++) f->has_evidence[j] = 0;
    for (ptrdiff_t o = table->n_codes - 1; o >= 0; o--) {
        const ptrdiff_t j = table->code_order[o];
        const gk_node *node = table->nodes + j;
        const int above = parent_level(f, node);
        if (above < 0 && (f->codes[j] >= 0 || f->has_evidence[j]))
            f->has_evidence[node->parent] = f->needs_messages = 1;
        if (above < 0 || f->codes[j] < 0) continue;
        const ptrdiff_t i = node->first_entry + above * node->n_levels + f->codes[j];
        if (node->is_shared) f->log_shared += table->log_shared_tables[i];
        else f->entries[f->n_entries++] = (int)i;
    }
}

/* The probability of a missing code's level, times that of the known codes below it. */
INLINE vec level_weight(const forest *f, ptrdiff_t j, ptrdiff_t k, ptrdiff_t above, ptrdiff_t level)
{
    const gk_node *node = f->table->nodes + j;
    const vec prior = table_entry(f->table, node, k, above, level, 0);
    return f->has_evidence[j] ? v_mul(prior, f->evidence[node->first_level + level]) : prior;
}

static vec total_weight(const forest *f, ptrdiff_t j, ptrdiff_t k, ptrdiff_t above)
{
    vec total = v_set(DBL_MIN);
    EACH(level, f->table->nodes[j].n_levels) total = v_add(total, level_weight(f, j, k, above, level));
    return total;
}

/* Returns the log-probability of the known codes whose parent is missing. Leaves in `evidence`, up
 * to a factor, the probability of the codes below each level of a missing code. */
static vec pass_messages(forest *f, ptrdiff_t k)
{
    const gk_table *table = f->table;
    vec total = v_set(0.0);

    for (ptrdiff_t j = 0; j < table->n_codes; j++)
        if (f->has_evidence[j])
            EACH(level, table->nodes[j].n_levels) f->evidence[table->nodes[j].first_level + level] = total;
    for (ptrdiff_t o = table->n_codes - 1; o >= 0; o--) {
        const ptrdiff_t j = table->code_order[o];
        const gk_node *node = table->nodes + j;
        const int above = parent_level(f, node);
        if (f->has_evidence[j]) { /* its children have added their messages as logarithms */
            vec *own = f->evidence + node->first_level, top = own[0];
            EACH(level, node->n_levels) top = v_max(own[level], top);
            EACH(level, node->n_levels) own[level] = v_exp(v_sub(own[level], top));
            total = v_add(total, top);
            if (above >= 0) total = v_add(total, v_log(total_weight(f, j, k, above)));
        }
        if (above >= 0 || (f->codes[j] < 0 && !f->has_evidence[j])) continue;
        vec *parents = f->evidence + table->nodes[node->parent].first_level;
        EACH(p, table->nodes[node->parent].n_levels)
            parents[p] = v_add(parents[p], f->codes[j] >= 0 ? table_entry(table, node, k, p, f->codes[j], 1)
                                                            : v_log(total_weight(f, j, k, p)));
    }
    return total;
}

/* Adds the log-probability of the known codes to `count` vectors of kernels from v on. */
INLINE void add_entries(const int count, const forest *f, ptrdiff_t v, vec *logs)
{
    const double *first = f->table->log_tables + v * LANES;
    vec sums[UNROLL];
    EACH(u, count) sums[u] = v_add(logs[v + u], v_set(f->log_shared));
    EACH(i, f->n_entries) EACH(u, count) sums[u] = v_add(sums[u], v_load(first + f->entries[i] * f->table->n_padded + u * LANES));
    EACH(u, count) logs[v + u] = sums[u];
}

static void add_log_probability(forest *f, ptrdiff_t n_vectors, vec *logs)
{
    IN_BLOCKS(v, n_vectors, add_entries, f, v, logs);
    if (f->needs_messages) EACH(v, n_vectors) logs[v] = v_add(logs[v], pass_messages(f, v * LANES));
}

/* Leaves in `posterior` each missing code's distribution, given the known codes. */
static void find_posteriors(forest *f, ptrdiff_t k)
{
    const gk_table *table = f->table;
    pass_messages(f, k);
    for (ptrdiff_t o = 0; o < table->n_codes; o++) {
        const ptrdiff_t j = table->code_order[o];
        const gk_node *node = table->nodes + j;
        const int above = parent_level(f, node);
        vec *own = f->posterior + node->first_level;
        if (f->codes[j] >= 0) continue;
        const ptrdiff_t end = above < 0 ? table->nodes[node->parent].n_levels : above + 1;
        EACH(level, node->n_levels) own[level] = v_set(0.0);
        for (ptrdiff_t p = above < 0 ? 0 : above; p < end; p++) {
            const vec mass = above < 0 ? f->posterior[table->nodes[node->parent].first_level + p] : v_set(1.0);
            const vec scale = v_div(mass, total_weight(f, j, k, p));
            EACH(level, node->n_levels) own[level] = v_fma(scale, level_weight(f, j, k, p, level), own[level]);
        }
    }
}

#endif
