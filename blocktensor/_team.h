/* A parallel loop for a team of threads. The calling thread is member 0, and the others are its *helpers*.
 *
 * Members claim the turns one by one, in order. Any helper may come late, leave early or never come, so a turn must
 * not depend on which member takes it, nor wait for another turn. */
#include <stdint.h>

/* The threads of one run or worker, and how many are in use. Allowance in blocksched/teams.py is the twin. */
typedef struct {
    int64_t threads, tasks, helpers;
} Allowance;

/* At most `size` members, as far as the allowance has threads to spare. NULL is a team of one. */
typedef struct {
    int64_t size;
    Allowance *allowance;
} Team;

/* No two turns that run at once have the same `member`. It returns 0, or a status for the caller. */
typedef int64_t (*Turn)(void *work, int64_t turn, int64_t member);

enum {
    TURNS_A_MEMBER = 12,    /* so that the members end at about the same time */
    TURN_FLOPS = 400000,    /* the least in a turn: 5 microseconds or more, several times what a helper takes to join */
    TURN_BYTES = 128 << 10  /* the same, for a turn that only copies */
};

static inline int64_t team_size(const Team *team) { return team ? team->size : 1; }

/* A loop's members are numbered below this. */
static inline int64_t team_members(const Team *team, int64_t turns) {
    return turns < team_size(team) ? turns : team_size(team);
}

/* Into how many turns to cut even work that has so many `items`, and is worth `most` turns. */
static inline int64_t team_turns(const Team *team, int64_t items, int64_t most) {
    int64_t turns = team_size(team) > 1 ? team_size(team) * TURNS_A_MEMBER : 1;
    if (turns > most) turns = most;
    if (turns > items) turns = items;
    return turns > 1 ? turns : 1;
}

/* Runs every turn, and returns the union of the bits of their statuses. */
int64_t team_for(const Team *team, int64_t turns, Turn turn, void *work);
