/* Runs the core's parallel loops on threads that share a machine well. Linux only.
 *
 * GNU OpenMP waits for every thread at each loop, and an idle thread spins on its core for
 * milliseconds. Two processes on the same cores then spend most of their time waiting for threads
 * that the other's spinning keeps out. Only environment variables change that, and only if no other
 * library has loaded the runtime. So the linker sends the calls that GCC makes for a loop
 * here (--wrap, in setup.py), where two things differ:
 *
 * - The caller starts a dynamic loop at once, and others join if they arrive while there is work.
 * - A waiting thread offers its core to others, and stops spinning if anyone takes it.
 *
 * OpenMP still says how many threads to use, and runs them itself if the user has told it how they
 * should wait or where they should run.
 */
#define _GNU_SOURCE
#include <limits.h>
#include <omp.h>
#include <pthread.h>
#include <sched.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

/* In microseconds. A spin outlasts the Python code between two loops of a fit. */
#define SPIN 2000
/* A yield that takes this long has let someone else work. */
#define LOST_CORE 100
/* Nobody spins for a while after that: SPIN at first, and up to this if it keeps happening. */
#define LONGEST_TRUCE 128000

/* ---- Waiting ---- */

typedef struct {
    _Alignas(64) atomic_uint count;
    atomic_int sleepers;
} event;

enum { WAIT_PRIVATE = 128, WAKE_PRIVATE = 129 }; /* of futex(2); musl has no header for them */

static atomic_llong truce_end, truce_length;

static long long now(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * 1000000LL + time.tv_nsec / 1000;
}

static void call_truce(long long time)
{
    long long end = truce_end, length = truce_length;
    if (time < end) return;
    length = time < end + length + SPIN ? 2 * length : SPIN;
    truce_length = length = length < LONGEST_TRUCE ? length : LONGEST_TRUCE;
    truce_end = time + length;
}

/* Returns once the event's count is no longer `seen`. */
static void await(event *e, unsigned seen)
{
    for (long long start = now(), time = start; time >= truce_end && time < start + SPIN;) {
        for (int i = 0; i < 1000; i++)
            if (e->count != seen) return;
        long long before = now();
        sched_yield();
        time = now();
        if (time > before + LOST_CORE) call_truce(time);
    }
    e->sleepers++;
    while (e->count == seen) syscall(SYS_futex, &e->count, WAIT_PRIVATE, seen, NULL);
    e->sleepers--;
}

static void announce(event *e)
{
    e->count++;
    if (e->sleepers) syscall(SYS_futex, &e->count, WAKE_PRIVATE, INT_MAX);
}

/* ---- Teams: each calling thread has its own workers, which end when it does ---- */

/* A region's state is four 16-bit counts in one word, so that they change together: the threads
 * that may join (none once it is closed), those inside, those at a barrier, and barriers passed. */
enum { PLACES = 0, MEMBERS = 16, ARRIVED = 32, PASSED = 48, MOST_THREADS = 0xffff };
#define ONE(field) ((uint64_t)1 << (field))
#define COUNT(state, field) ((unsigned)((state) >> (field)) & 0xffff)

typedef struct worker {
    event invited;
    struct team *team;
    struct worker *next;
    pthread_t thread;
    unsigned number;
} worker;

typedef struct team {
    event progress;
    _Alignas(64) atomic_long chunks_taken; /* over all the loops of the region */
    _Alignas(64) _Atomic uint64_t state;
    void (*body)(void *);
    void *data;
    unsigned region, size;
    atomic_uint started;
    worker *workers;
    atomic_bool dismissed;
} team;

/* One thread's way through a region. */
typedef struct {
    team *team;
    unsigned number, barriers;
    long first, end, step, chunk, chunks_before, n_chunks;
} member;

static _Thread_local member *self;
static pthread_key_t own_team;
static bool left_to_openmp;

static void take_part(team *t, unsigned number)
{
    member *outer = self, me = {.team = t, .number = number};
    self = &me;
    if (++t->started == t->size) announce(&t->progress);
    t->body(t->data);
    self = outer;
}

static bool join(team *t, unsigned number)
{
    uint64_t state = t->state;
    while (number < COUNT(state, PLACES))
        if (atomic_compare_exchange_weak(&t->state, &state, state + ONE(MEMBERS))) return true;
    return false;
}

static void *serve(void *argument)
{
    worker *w = argument;
    team *t = w->team;
    pthread_setname_np(pthread_self(), "gakde");
    for (unsigned seen = 0, region = 0;;) {
        await(&w->invited, seen);
        seen = w->invited.count;
        if (t->dismissed) return NULL;
        if (!join(t, w->number)) continue;
        /* A late answer to the last invitation may have brought it into this region already. */
        if (region != t->region) take_part(t, w->number);
        region = t->region;
        if (COUNT(t->state -= ONE(MEMBERS), MEMBERS) == 1) announce(&t->progress);
    }
}

/* NULL if the system has no thread to give, and then the others do its work. */
static worker *hire(team *t, unsigned number)
{
    worker *w = aligned_alloc(_Alignof(worker), sizeof *w);
    if (!w) return NULL;
    *w = (worker){.team = t, .number = number};
    if (pthread_create(&w->thread, NULL, serve, w) == 0) return w;
    free(w);
    return NULL;
}

static void dismiss(void *argument)
{
    team *t = argument;
    t->dismissed = true;
    for (worker *w = t->workers, *next; w; w = next) {
        announce(&w->invited);
        pthread_join(w->thread, NULL);
        next = w->next;
        free(w);
    }
    free(t);
}

static team *find_team(void)
{
    team *t = pthread_getspecific(own_team);
    if (t || !(t = aligned_alloc(_Alignof(team), sizeof *t))) return t;
    *t = (team){.workers = NULL};
    if (pthread_setspecific(own_team, t) == 0) return t;
    free(t);
    return NULL;
}

static void forget_team(void) { pthread_setspecific(own_team, NULL); }

static bool is_set(const char *variable) { return getenv(variable) && *getenv(variable); }

__attribute__((constructor)) static void choose_threads(void)
{
    left_to_openmp = is_set("OMP_WAIT_POLICY") || is_set("GOMP_SPINCOUNT") ||
                     omp_get_proc_bind() != omp_proc_bind_false ||
                     pthread_key_create(&own_team, dismiss) != 0;
    if (!left_to_openmp) pthread_atfork(NULL, NULL, forget_team);
}

/* ---- What GCC calls. setup.py reads the names from here ---- */

#define WRAP(type, name, parameters) \
    type __real_##name parameters;   \
    __attribute__((used)) type __wrap_##name parameters

WRAP(void, GOMP_parallel, (void (*body)(void *), void *data, unsigned size, unsigned flags))
{
    if (left_to_openmp) {
        __real_GOMP_parallel(body, data, size, flags);
        return;
    }
    unsigned limit = omp_get_thread_limit() < MOST_THREADS ? omp_get_thread_limit() : MOST_THREADS;
    if (size == 0) size = omp_get_max_threads();
    if (size > limit) size = limit;
    team alone = {.workers = NULL}, *t = size > 1 && !self ? find_team() : NULL;
    if (!t) t = &alone, size = 1;
    t->size = 1;
    for (worker **w = &t->workers; t->size < size && (*w || (*w = hire(t, t->size))); t->size++)
        w = &(*w)->next;

    t->body = body, t->data = data, t->region++;
    t->started = 0;
    t->chunks_taken = 0;
    t->state = t->size * ONE(PLACES) + ONE(MEMBERS);
    for (worker *w = t->workers; w && w->number < t->size; w = w->next) announce(&w->invited);
    take_part(t, 0);
    t->state -= t->size * ONE(PLACES);
    for (unsigned seen; seen = t->progress.count, COUNT(t->state, MEMBERS) > 1;)
        await(&t->progress, seen);
}

/* Waits for the threads that have joined. One that joins later walks through, as it finds no work
 * left in the loops before. */
static void barrier(void)
{
    team *t = self->team;
    unsigned number = self->barriers++;
    uint64_t state = t->state, next;
    do {
        if (COUNT(state, PASSED) > number) return;
        next = state + ONE(ARRIVED);
        if (COUNT(next, ARRIVED) == COUNT(next, MEMBERS))
            next += ONE(PASSED) - COUNT(next, ARRIVED) * ONE(ARRIVED);
    } while (!atomic_compare_exchange_weak(&t->state, &state, next));
    if (COUNT(next, PASSED) > number) announce(&t->progress);
    for (unsigned seen; seen = t->progress.count, COUNT(t->state, PASSED) == number;)
        await(&t->progress, seen);
}

static bool next_chunk(long *from, long *to)
{
    member *me = self;
    long taken = me->team->chunks_taken;
    do {
        if (taken >= me->chunks_before + me->n_chunks) return false;
    } while (!atomic_compare_exchange_weak(&me->team->chunks_taken, &taken, taken + 1));
    long index = taken - me->chunks_before;
    *from = me->first + index * me->chunk * me->step;
    *to = index == me->n_chunks - 1 ? me->end : *from + me->chunk * me->step;
    return true;
}

static bool start_loop(long first, long end, long step, long chunk, long *from, long *to)
{
    member *me = self;
    long length = step > 0 ? end - first : first - end, stride = chunk * labs(step);
    me->first = first, me->end = end, me->step = step, me->chunk = chunk;
    me->chunks_before += me->n_chunks;
    me->n_chunks = length > 0 ? (length + stride - 1) / stride : 0;
    return next_chunk(from, to);
}

#define LOOP (long first, long end, long step, long chunk, long *from, long *to)
#define START(name) (self ? start_loop : __real_##name)(first, end, step, chunk, from, to)
#define NEXT(name) (self ? next_chunk : __real_##name)(from, to)

WRAP(bool, GOMP_loop_nonmonotonic_dynamic_start, LOOP)
{
    return START(GOMP_loop_nonmonotonic_dynamic_start);
}

WRAP(bool, GOMP_loop_nonmonotonic_dynamic_next, (long *from, long *to))
{
    return NEXT(GOMP_loop_nonmonotonic_dynamic_next);
}

/* A guided loop runs as a dynamic one. */
WRAP(bool, GOMP_loop_nonmonotonic_guided_start, LOOP)
{
    return START(GOMP_loop_nonmonotonic_guided_start);
}

WRAP(bool, GOMP_loop_nonmonotonic_guided_next, (long *from, long *to))
{
    return NEXT(GOMP_loop_nonmonotonic_guided_next);
}

WRAP(void, GOMP_loop_end, (void)) { (self ? barrier : __real_GOMP_loop_end)(); }

WRAP(void, GOMP_loop_end_nowait, (void))
{
    if (!self) __real_GOMP_loop_end_nowait();
}

WRAP(void, GOMP_barrier, (void)) { (self ? barrier : __real_GOMP_barrier)(); }

/* A static loop deals out its work by this number, and so must wait for every thread. */
WRAP(int, omp_get_num_threads, (void))
{
    if (!self) return __real_omp_get_num_threads();
    team *t = self->team;
    for (unsigned seen; seen = t->progress.count, t->started < t->size;) await(&t->progress, seen);
    return (int)t->size;
}

WRAP(int, omp_get_thread_num, (void))
{
    return self ? (int)self->number : __real_omp_get_thread_num();
}
