/* The clock of many_cores.py. It stands in for the loop of a team, and measures what a real team's meetings cost. */
#include <string.h>
#include <time.h>

#include "../blocktensor/_team.h"

enum { MOST_MEMBERS = 1024 };

/* Set by many_cores.py: how long a helper looks out for a loop and then sleeps, the seconds until it has its first
 * turn if it is looking, asleep or not there, and those from the end of the last turn to the end of the loop. */
double looking, sleeping, joining, waking, starting, meeting;

/* The seconds by which the loops so far would have been shorter on a core for each member. */
double saved;

static double idle_since[MOST_MEMBERS];

static double seconds(clockid_t clock) {
    struct timespec now;
    clock_gettime(clock, &now);
    return now.tv_sec + now.tv_nsec * 1e-9;
}

void forget_helpers(void) { memset(idle_since, 0, sizeof idle_since); }

/* Helpers join one at a time, and one that is not looking is called by the member with half its number. */
static void gather(int64_t size, double now, double *free_at) {
    free_at[0] = 0;
    for (int64_t member = 1; member < size; member++) {
        const double idle = now - idle_since[member], called = free_at[(member - 1) / 2];
        free_at[member] = free_at[member - 1] + joining;
        if (idle < looking) continue;
        const double comes = called + (idle < sleeping ? waking : starting);
        if (comes > free_at[member]) free_at[member] = comes;
    }
}

/* Each turn goes to the member that is free first, runs here in that member's memory, and adds to its time. */
int64_t timed_loop(int64_t size, int64_t turns, Turn turn, void *work) {
    const double began = seconds(CLOCK_MONOTONIC), now = began - saved;
    double free_at[MOST_MEMBERS], end = 0;
    gather(size, now, free_at);
    int64_t status = 0;
    for (int64_t k = 0; k < turns; k++) {
        int64_t member = 0;
        for (int64_t other = 1; other < size; other++) member = free_at[other] < free_at[member] ? other : member;
        const double before = seconds(CLOCK_THREAD_CPUTIME_ID);
        status |= turn(work, k, member);
        free_at[member] += seconds(CLOCK_THREAD_CPUTIME_ID) - before;
        idle_since[member] = now + free_at[member];
        end = free_at[member] > end ? free_at[member] : end;
    }
    saved += seconds(CLOCK_MONOTONIC) - began - (end + meeting);
    return status;
}

typedef struct {
    double came;
    int has_come;
} Visit;

/* The caller's turn waits for the helper's. */
static int64_t visit(void *work, int64_t turn, int64_t member) {
    Visit *v = work;
    if (member == 0) {
        while (!__atomic_load_n(&v->has_come, __ATOMIC_ACQUIRE)) {}
        return 0;
    }
    v->came = seconds(CLOCK_MONOTONIC);
    __atomic_store_n(&v->has_come, 1, __ATOMIC_RELEASE);
    return 0;
}

/* After a real loop of two and a `pause`, the seconds until a helper has come to the next, and from then to its end. */
void time_a_meeting(int64_t (*loop)(const Team *, int64_t, Turn, void *), double pause, double *times) {
    Allowance allowance = {2, 1, 0};
    const Team team = {2, &allowance};
    Visit first = {0}, second = {0};
    loop(&team, 2, visit, &first);
    const double until = seconds(CLOCK_MONOTONIC) + pause;
    while (seconds(CLOCK_MONOTONIC) < until) {}
    const double began = seconds(CLOCK_MONOTONIC);
    loop(&team, 2, visit, &second);
    times[0] = second.came - began, times[1] = seconds(CLOCK_MONOTONIC) - second.came;
}
