/* The helpers of all teams in this process.
 *
 * They are started as loops need them. Each member that joins a loop calls for up to two more, so a large team gathers
 * in a few steps, and a short loop wakes few. A helper with nothing to do looks out for the next loop for a moment,
 * then sleeps, and soon ends:
 *
 *     started ---> looking <---> in a loop
 *                   |   ^
 *                   v   | called
 *                  asleep ---> ended
 *
 * OpenMP is not used, since GNU's hangs in a forked child and Apple's compiler comes without it. */
#include "_team.h"

#include <pthread.h>
#include <sched.h>
#include <string.h>
#include <time.h>

typedef int64_t idx;

#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define READ(value) __atomic_load_n(&(value), __ATOMIC_SEQ_CST)
#define ADD(value, amount) __atomic_add_fetch(&(value), amount, __ATOMIC_SEQ_CST)

enum {
    MOST_MEMBERS = 1024,
    CALLED_AT_ONCE = 2,
    LOOKING_NANOSECONDS = 100000,    /* covers the gap between two loops of a kernel, and is what two wakings take */
    SLEEPING_NANOSECONDS = 20000000, /* covers the gap between two tasks */
    STACK_BYTES = 1 << 20,           /* kernels keep their buffers elsewhere */
    BILLION = 1000000000
};

typedef struct Loop {
    Turn turn;
    void *work;
    Allowance *allowance;
    idx turns, size;
    idx claimed, status, helpers; /* atomic */
    struct Loop *next;
    char is_taken[MOST_MEMBERS]; /* for each member's number */
} Loop;

typedef struct {
    pthread_mutex_t lock; /* for all that follows, and for joining and leaving a loop */
    pthread_cond_t call, all_left;
    Loop *loops;
    idx looking; /* with those that were called or started, and will look */
    idx asleep, calls;
    idx news; /* atomic; it changes whenever there may be a place for a helper */
} Helpers;

#define NO_HELPERS {PTHREAD_MUTEX_INITIALIZER, PTHREAD_COND_INITIALIZER, PTHREAD_COND_INITIALIZER}
static Helpers helpers = NO_HELPERS;

static idx nanoseconds(clockid_t clock) {
    struct timespec now;
    clock_gettime(clock, &now);
    return (idx)now.tv_sec * BILLION + now.tv_nsec;
}

/* Wait without sleeping, for a moment at most. Returns whether the value has changed. */
static int changes_soon(idx *value, idx from, idx until) {
    while (READ(*value) == from) {
        if (nanoseconds(CLOCK_MONOTONIC) > until) return 0;
        sched_yield();
    }
    return 1;
}

/* It is held so briefly that sleeping for it would cost far more than trying again. */
static void lock(void) {
    while (pthread_mutex_trylock(&helpers.lock)) sched_yield();
}

static void unlock(void) { pthread_mutex_unlock(&helpers.lock); }

/* Below 0 if tasks have begun since the helpers came. */
static idx spare_threads(Allowance *allowance) {
    return allowance->threads - READ(allowance->tasks) - READ(allowance->helpers);
}

static idx places(Loop *loop) {
    const idx free_numbers = loop->size - 1 - READ(loop->helpers), unclaimed = loop->turns - READ(loop->claimed);
    return MIN(MIN(free_numbers, unclaimed), spare_threads(loop->allowance));
}

static void *help(void *);

static int start_helper(void) {
    pthread_attr_t attributes;
    pthread_t thread;
    if (pthread_attr_init(&attributes)) return 0;
    pthread_attr_setdetachstate(&attributes, PTHREAD_CREATE_DETACHED);
    pthread_attr_setstacksize(&attributes, STACK_BYTES);
    const int failed = pthread_create(&thread, &attributes, help, NULL);
    pthread_attr_destroy(&attributes);
    return !failed;
}

static void call_helpers(Loop *loop) {
    for (int called = 0; called < CALLED_AT_ONCE && places(loop) > 0; called++) {
        lock();
        const int is_needed = places(loop) > helpers.looking, wakes = is_needed && helpers.asleep > 0;
        if (is_needed) helpers.looking++;
        if (wakes) helpers.asleep--, helpers.calls++;
        unlock();
        if (!is_needed) return;
        if (wakes) {
            pthread_cond_signal(&helpers.call);
        } else if (!start_helper()) { /* the others do its share */
            lock();
            helpers.looking--;
            unlock();
            return;
        }
    }
}

/* A helper stops early if its thread is needed for a task. */
static void take_turns(Loop *loop, idx member) {
    while (member == 0 || spare_threads(loop->allowance) >= 0) {
        const idx turn = ADD(loop->claimed, 1) - 1;
        if (turn >= loop->turns) return;
        call_helpers(loop);
        const idx status = loop->turn(loop->work, turn, member);
        if (status) __atomic_or_fetch(&loop->status, status, __ATOMIC_SEQ_CST);
    }
}

/* With the lock, which it releases meanwhile. It keeps its number if it can, since that memory is in its cache. */
static idx join(Loop *loop, idx member) {
    if (member >= loop->size || loop->is_taken[member])
        member = (char *)memchr(loop->is_taken, 0, loop->size) - loop->is_taken;
    loop->is_taken[member] = 1;
    helpers.looking--;
    ADD(loop->helpers, 1), ADD(loop->allowance->helpers, 1);
    unlock();
    take_turns(loop, member);
    lock();
    loop->is_taken[member] = 0;
    helpers.looking++;
    ADD(loop->allowance->helpers, -1);
    if (ADD(loop->helpers, -1) == 0) pthread_cond_broadcast(&helpers.all_left); /* the loop may be gone now */
    return member;
}

/* With the lock. Returns 0 if nobody called. */
static int sleep_until_called(void) {
    const idx until = nanoseconds(CLOCK_REALTIME) + SLEEPING_NANOSECONDS;
    const struct timespec deadline = {until / BILLION, until % BILLION};
    helpers.looking--, helpers.asleep++;
    for (int is_late = 0; !helpers.calls && !is_late;)
        is_late = pthread_cond_timedwait(&helpers.call, &helpers.lock, &deadline);
    if (!helpers.calls) {
        helpers.asleep--;
        return 0;
    }
    helpers.calls--;
    return 1;
}

static void *help(void *unused) {
    idx member = 0;
    lock();
    for (int has_looked = 0;;) {
        Loop *loop = helpers.loops;
        while (loop && places(loop) <= 0) loop = loop->next;
        if (loop) {
            member = join(loop, member);
            has_looked = 0;
        } else if (!has_looked) {
            const idx news = READ(helpers.news);
            unlock();
            has_looked = !changes_soon(&helpers.news, news, nanoseconds(CLOCK_MONOTONIC) + LOOKING_NANOSECONDS);
            lock();
        } else if (sleep_until_called()) {
            has_looked = 0;
        } else {
            unlock();
            return NULL;
        }
    }
}

static void open_loop(Loop *loop) {
    lock();
    loop->next = helpers.loops, helpers.loops = loop;
    unlock();
    ADD(helpers.news, 1);
}

static void close_loop(Loop *loop) {
    const idx until = nanoseconds(CLOCK_MONOTONIC) + LOOKING_NANOSECONDS;
    for (idx present; (present = READ(loop->helpers)) && changes_soon(&loop->helpers, present, until);) {}
    lock();
    while (READ(loop->helpers)) pthread_cond_wait(&helpers.all_left, &helpers.lock);
    Loop **link = &helpers.loops;
    while (*link != loop) link = &(*link)->next;
    *link = loop->next;
    unlock();
}

/* A forked child has none of the helpers, and one of them may have held the lock. */
static void forget_helpers(void) { helpers = (Helpers)NO_HELPERS; }

__attribute__((constructor)) static void prepare_for_forks(void) {
    pthread_atfork(NULL, NULL, forget_helpers);
}

/* benchmarks/many_cores.py puts a loop here that times each turn. */
idx (*team_stand_in)(idx size, idx turns, Turn turn, void *work);

idx team_for(const Team *team, idx turns, Turn turn, void *work) {
    const idx size = MIN(team_members(team, turns), MOST_MEMBERS);
    if (size <= 1) {
        idx status = 0;
        for (idx k = 0; k < turns; k++) status |= turn(work, k, 0);
        return status;
    }
    if (team_stand_in) return team_stand_in(size, turns, turn, work);
    Loop loop = {turn, work, team->allowance, turns, size, .is_taken = {1}};
    open_loop(&loop);
    take_turns(&loop, 0);
    close_loop(&loop);
    return loop.status;
}
