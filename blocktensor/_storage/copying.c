/* Copies within blocks, between blocks, and between blocks and a dense array, and sums that read the blocks where they
 * lie. Strides are in bytes. */
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include "../_team.h"

typedef int64_t idx;

#define INLINE static inline __attribute__((always_inline))
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MOST_AXES 64
#define LINE 64

/* A call of memcpy costs more than a few moves of fixed size. `size` is a multiple of 4. */
INLINE void copy_run(char *to, const char *from, idx size) {
    if (size > 8 * LINE) {
        memcpy(to, from, size);
    } else if (size >= 16) {
        for (idx at = 0; at < size - 16; at += 16) memcpy(to + at, from + at, 16);
        memcpy(to + size - 16, from + size - 16, 16);
    } else if (size >= 8) {
        memcpy(to, from, 8);
        memcpy(to + size - 8, from + size - 8, 8);
    } else {
        memcpy(to, from, 4);
    }
}

/* `count` pieces of `size` bytes each. */
INLINE void copy_row(char *to, idx to_step, const char *from, idx from_step, idx count, idx size) {
    if (to_step == size && from_step == size) copy_run(to, from, count * size);
    else if (size == 8) for (idx c = 0; c < count; c++) memcpy(to + c * to_step, from + c * from_step, 8);
    else if (size == 4) for (idx c = 0; c < count; c++) memcpy(to + c * to_step, from + c * from_step, 4);
    else for (idx c = 0; c < count; c++) copy_run(to + c * to_step, from + c * from_step, size);
}

/* to[r][c] = from[c][r] for entries of 8 bytes, in squares of two. */
INLINE void transpose(char *to, idx to_step, const char *from, idx from_step, idx rows, idx columns) {
    typedef int64_t pair __attribute__((vector_size(16), aligned(4), may_alias));
    for (idx r = 0; r + 1 < rows; r += 2) {
        char *upper = to + r * to_step;
        const char *left = from + 8 * r;
        for (idx c = 0; c + 1 < columns; c += 2, upper += 16, left += 2 * from_step) {
            const pair a = *(const pair *)left, b = *(const pair *)(left + from_step);
            *(pair *)upper = (pair){a[0], b[0]}, *(pair *)(upper + to_step) = (pair){a[1], b[1]};
        }
        if (columns % 2) copy_row(upper, to_step, left, 8, 2, 8);
    }
    if (rows % 2) copy_row(to + (rows - 1) * to_step, 8, from + 8 * (rows - 1), from_step, columns, 8);
}

typedef struct {
    idx extent, to, from;
} axis;

static void copy_axes(idx itemsize, idx count, const axis *a, char *to, const char *from) {
    if (count == 2 && itemsize == 8 && a[0].from == 8 && a[1].to == 8) {
        transpose(to, a[0].to, from, a[1].from, a[0].extent, a[1].extent);
        return;
    }
    for (idx c = 0; c < a->extent; c++, to += a->to, from += a->from) {
        if (count == 2) copy_row(to, a[1].to, from, a[1].from, a[1].extent, itemsize);
        else copy_axes(itemsize, count - 1, a + 1, to, from);
    }
}

/* The last axis is innermost, as the target has it. The others go as they lie in the source. */
static void copy_box(idx itemsize, idx axes, const idx *extent, char *to, const idx *to_stride, const char *from,
                     const idx *from_stride) {
    axis a[MOST_AXES + 1];
    idx count = 0;
    for (idx k = 0; k < axes - 1; k++) {
        if (extent[k] == 1) continue;
        idx s = count++;
        for (; s > 0 && a[s - 1].from < from_stride[k]; s--) a[s] = a[s - 1];
        a[s] = (axis){extent[k], to_stride[k], from_stride[k]};
    }
    if (!count) a[count++] = (axis){1, 0, 0};
    a[count] = (axis){extent[axes - 1], to_stride[axes - 1], from_stride[axes - 1]};
    copy_axes(itemsize, count + 1, a, to, from);
}

/* Box k starts at to[k] and from[k]. The other arrays have a row for each box. */
void copy_boxes(idx itemsize, idx boxes, idx axes, const idx *extent, char *const *to, const idx *to_stride,
                const char *const *from, const idx *from_stride) {
    for (idx k = 0, row = 0; k < boxes; k++, row += axes)
        copy_box(itemsize, axes, extent + row, to[k], to_stride + row, from[k], from_stride + row);
}

INLINE void look_up_sized(const char *from, const int32_t *place, idx count, char *to, idx size) {
    _Pragma("GCC unroll 8") for (idx k = 0; k < count; k++) memcpy(to + k * size, from + place[k] * size, size);
}

/* to[k] = from[place[k]] */
void look_up(idx itemsize, const char *from, const int32_t *place, idx count, char *to) {
    if (itemsize == 4) look_up_sized(from, place, count, to, 4);
    else if (itemsize == 8) look_up_sized(from, place, count, to, 8);
    else look_up_sized(from, place, count, to, 16);
}

/* ---- New memory ---- */

#define PAGE_BYTES 4096
#define HUGE_PAGE_BYTES (2 << 20)

typedef struct {
    char *start, *end;
} stretch;

/* A turn is a huge page, which the system clears at once. */
static idx touch_turn(void *work, idx turn, idx member) {
    const stretch *all = work;
    char *page = all->start - (uintptr_t)all->start % HUGE_PAGE_BYTES + turn * HUGE_PAGE_BYTES;
    for (char *at = turn ? page : all->start; at < MIN(all->end, page + HUGE_PAGE_BYTES); at += PAGE_BYTES) *at = 0;
    return 0;
}

/* Have the system supply the pages of an array that holds nothing yet. */
void touch(const Team *team, char *array, idx bytes) {
    const idx turns = ((uintptr_t)array % HUGE_PAGE_BYTES + bytes + HUGE_PAGE_BYTES - 1) / HUGE_PAGE_BYTES;
    team_for(team, turns, touch_turn, &(stretch){array, array + bytes});
}

/* ---- A whole tensor and its dense array ----
 *
 * The array is visited in slabs: a *head* fixes its first axes, and the others run. Heads that are permutations
 * of each other have equal slabs, so only the slabs of sorted heads are gathered from the blocks:
 *
 *     head (0, 0) | gathered |        head (1, 0) | as (0, 1) |
 *     head (0, 1) | gathered |        head (1, 1) | gathered  |
 */

typedef struct {
    const char *data;
    idx itemsize, block_size, order, heads;
    const idx *length, *stride, *group; /* of each axis of the array */
    const idx *mode;                    /* the stored axes, by group and then in increasing order */
    const idx *before;                  /* [place in `mode`][block index]: the terms of a block's offset */
    idx grid;                           /* the length of a row of `before` */
    idx packed[MOST_AXES], slab_bytes;  /* the strides and size of a slab without gaps */
} tensor;

/* `facts` is as `facts_of` in dense_compiled.py lists them. */
static tensor described(const char *data, const idx *facts) {
    const idx order = facts[2], *rows = facts + 5;
    tensor t = {.data = data, .itemsize = facts[0], .block_size = facts[1], .order = order, .heads = facts[3],
                .grid = facts[4], .length = rows, .stride = rows + order, .group = rows + 2 * order,
                .mode = rows + 3 * order, .before = rows + 4 * order, .slab_bytes = facts[0]};
    for (idx k = order - 1; k >= t.heads; t.slab_bytes *= t.length[k--]) t.packed[k] = t.slab_bytes;
    t.packed[t.heads - 1] = t.slab_bytes;
    return t;
}

/* The stored block for any block index: its Layout.offset, and its stride along each axis of the array. */
INLINE idx locate(const tensor *t, const idx *block, const idx *extent, idx *stride) {
    idx axis[MOST_AXES], key[MOST_AXES], axis_of_mode[MOST_AXES], offset = 0, size = 1;
    for (idx k = 0; k < t->order; k++) {
        idx own = t->group[k] * t->grid + block[k], s = k;
        for (; s > 0 && key[s - 1] > own; s--) key[s] = key[s - 1], axis[s] = axis[s - 1];
        key[s] = own, axis[s] = k;
    }
    for (idx s = t->order - 1; s >= 0; size *= extent[axis[s--]]) {
        offset += size * t->before[s * t->grid + block[axis[s]]];
        axis_of_mode[t->mode[s]] = axis[s];
    }
    size = t->itemsize;
    for (idx k = t->order - 1; k >= 0; size *= extent[axis_of_mode[k--]]) stride[axis_of_mode[k]] = size;
    return offset;
}

/* How many slabs from this one on, in its last head axis, lie in the same blocks. */
INLINE idx slabs_alike(const tensor *t, const idx *head) {
    const idx last = head[t->heads - 1];
    return MIN(t->block_size - last % t->block_size, t->length[t->heads - 1] - last);
}

/* `count` slabs that are alike, one after another. */
static void gather_slabs(const tensor *t, const idx *head, idx count, char *slabs) {
    const idx b = t->block_size, heads = t->heads, first = heads - 1;
    idx block[MOST_AXES], extent[MOST_AXES], stride[MOST_AXES], k;
    for (k = 0; k < t->order; k++) block[k] = k < heads ? head[k] / b : 0;
    do {
        for (k = 0; k < t->order; k++) extent[k] = MIN(b, t->length[k] - block[k] * b);
        const char *from = t->data + locate(t, block, extent, stride) * t->itemsize;
        char *to = slabs;
        for (k = 0; k < heads; k++) from += (head[k] - block[k] * b) * stride[k];
        for (; k < t->order; k++) to += block[k] * b * t->packed[k];
        extent[first] = count;
        copy_box(t->itemsize, t->order - first, extent + first, to, t->packed + first, from, stride + first);
        for (k = t->order - 1; k >= heads && ++block[k] * b >= t->length[k]; k--) block[k] = 0;
    } while (k >= heads);
}

INLINE void exchange(idx *head, idx k, idx other) {
    idx kept = head[k];
    head[k] = head[other], head[other] = kept;
}

/* Where the slab lies whose head is this one, sorted within each group from axis `first` on. */
INLINE idx twin_offset(const tensor *t, const idx *head, idx first) {
    idx twin[MOST_AXES], offset = 0;
    memcpy(twin, head, t->heads * sizeof(idx));
    for (idx k = 0; k < t->heads; k++) {
        for (idx later = k + 1; k >= first && later < t->heads; later++)
            if (t->group[later] == t->group[k] && twin[later] < twin[k]) exchange(twin, k, later);
        offset += twin[k] * t->stride[k];
    }
    return offset;
}

/* Write array[start:stop], which has no gaps, from front to back. No other part of it is read. */
void expand(const char *data, const idx *facts, char *array, idx start, idx stop) {
    const tensor t = described(data, facts);
    const idx begin = start * t.stride[0];
    idx head[MOST_AXES] = {start};
    for (idx at = begin, end = stop * t.stride[0], count; at < end; at += count * t.slab_bytes) {
        idx twin = twin_offset(&t, head, 0);
        if (twin < begin) twin = twin_offset(&t, head, 1);
        count = twin == at ? MIN(slabs_alike(&t, head), (end - at) / t.slab_bytes) : 1;
        if (twin == at) gather_slabs(&t, head, count, array + at);
        else memcpy(array + at, array + twin, t.slab_bytes);
        head[t.heads - 1] += count - 1;
        for (idx k = t.heads - 1; ++head[k] == t.length[k] && k > 0; k--) head[k] = 0;
    }
}

/* Whether |a - b| <= tolerance throughout, which fails for NaN. Meanwhile `ahead` is fetched. */
#define DEFINE_CLOSE(REAL)                                                                                    \
    static int close_##REAL(const char *a, const char *b, idx size, REAL tolerance, const char *ahead) {      \
        typedef REAL vector __attribute__((vector_size(16), aligned(sizeof(REAL)), may_alias));               \
        typedef int32_t mask __attribute__((vector_size(16)));                                                \
        const mask magnitude = ~(mask)(-(vector){0});                                                         \
        mask within = ~(mask){0};                                                                             \
        idx at = 0;                                                                                           \
        for (; at + LINE <= size; at += LINE) {                                                               \
            __builtin_prefetch(ahead + at, 0, 2);                                                             \
            for (idx v = 0; v < LINE; v += 16) {                                                              \
                vector gap = *(const vector *)(a + at + v) - *(const vector *)(b + at + v);                   \
                within &= (mask)((vector)((mask)gap & magnitude) <= tolerance);                               \
            }                                                                                                 \
        }                                                                                                     \
        int close = within[0] & within[1] & within[2] & within[3] & 1;                                        \
        for (; at < size; at += sizeof(REAL))                                                                 \
            close &= __builtin_fabs(*(const REAL *)(a + at) - *(const REAL *)(b + at)) <= tolerance;          \
        return close;                                                                                         \
    }
DEFINE_CLOSE(double)
DEFINE_CLOSE(float)

typedef struct {
    tensor t;
    const char *array, *waiting; /* a slab waits until the next is known, so that the next can be fetched */
    const char *expected;        /* for the slab that waits */
    char *gathered, *spare;      /* `room` slabs and one; `spare` is NULL unless the array's slabs have gaps */
    idx room, real_bytes, head[MOST_AXES];
    double tolerance;
} comparison;

static int compare_waiting(comparison *c, const char *next, const char *next_expected) {
    const tensor *t = &c->t;
    const char *slab = c->waiting, *expected = c->expected;
    c->waiting = next, c->expected = next_expected;
    if (!slab) return 1;
    if (c->spare) {
        const idx h = t->heads;
        copy_box(t->itemsize, t->order - h, t->length + h, c->spare, t->packed + h, slab, t->stride + h);
        slab = c->spare;
    }
    if (c->real_bytes == 4) return close_float(slab, expected, t->slab_bytes, c->tolerance, next ? next : slab);
    return close_double(slab, expected, t->slab_bytes, c->tolerance, next ? next : slab);
}

/* Each distinct arrangement of the head from axis k on, within its groups. */
static int compare_arrangements(comparison *c, idx k, const char *slab, const char *expected) {
    const tensor *t = &c->t;
    if (k == t->heads) return compare_waiting(c, slab, expected);
    for (idx other = k; other < t->heads; other++) {
        int fresh = t->group[other] == t->group[k];
        for (idx tried = k; tried < other; tried++)
            fresh &= t->group[tried] != t->group[k] || c->head[tried] != c->head[other];
        if (!fresh) continue;
        exchange(c->head, k, other);
        if (!compare_arrangements(c, k + 1, slab + c->head[k] * t->stride[k], expected)) return 0;
        exchange(c->head, k, other);
    }
    return 1;
}

/* Each sorted head that begins as `head` does before axis k, and has an index from `start` to `stop` - 1 there. */
static int compare_sorted(comparison *c, idx k, idx start, idx stop) {
    const tensor *t = &c->t;
    for (idx earlier = 0; earlier < k; earlier++)
        if (t->group[earlier] == t->group[k]) start = c->head[earlier];
    for (c->head[k] = start; k + 1 < t->heads && c->head[k] < stop; c->head[k]++)
        if (!compare_sorted(c, k + 1, 0, t->length[k + 1])) return 0;
    while (c->head[k] < stop) {
        const idx count = MIN(MIN(c->room, stop - c->head[k]), slabs_alike(t, c->head));
        gather_slabs(t, c->head, count, c->gathered);
        for (idx own = 0; own < count; own++, c->head[k]++)
            if (!compare_arrangements(c, 0, c->array, c->gathered + own * t->slab_bytes)) return 0;
        if (!compare_waiting(c, NULL, NULL)) return 0;
    }
    return 1;
}

/* Whether the array agrees with the blocks, in each real and imaginary part. Of the slabs' sorted heads it takes the
 * share `part` of `parts`, dealt by their first index. */
idx agrees(const char *data, const idx *facts, const char *array, idx part, idx parts, idx real_bytes,
           double tolerance, char *gathered, idx room, char *spare) {
    comparison c = {.t = described(data, facts), .array = array, .gathered = gathered, .room = room, .spare = spare,
                    .real_bytes = real_bytes, .tolerance = tolerance};
    const idx each = c.t.heads == 1 ? room : 1;
    for (idx first = part * each; first < c.t.length[0]; first += parts * each)
        if (!compare_sorted(&c, 0, first, MIN(first + each, c.t.length[0]))) return 0;
    return 1;
}

/* ---- Some of a tensor's blocks, as a task holds them ----
 *
 * The functions below return whether they found every block that they needed. */

typedef struct {
    idx begin, end; /* offsets in the whole tensor */
    idx origin;     /* the address that offset 0 would have */
} span;

typedef struct {
    tensor t;
    const span *spans;
    idx span_count;
} held_blocks;

typedef struct {
    idx index[MOST_AXES], extent[MOST_AXES], stride[MOST_AXES];
    idx offset; /* in the whole tensor */
    char *data;
} block_view;

/* The arguments are as `described` in dense_compiled.py gives them. */
static held_blocks held(const idx *facts, const span *spans, idx span_count) {
    return (held_blocks){described(NULL, facts), spans, span_count};
}

/* Complete the view of the dense tensor's block at `view->index`, which may be in any order. */
static int find_block(const held_blocks *blocks, block_view *view) {
    const tensor *t = &blocks->t;
    for (idx k = 0; k < t->order; k++)
        view->extent[k] = MIN(t->block_size, t->length[k] - view->index[k] * t->block_size);
    const idx offset = view->offset = locate(t, view->index, view->extent, view->stride);
    idx low = 0, high = blocks->span_count;
    while (high - low > 1) {
        const idx middle = (low + high) / 2;
        if (blocks->spans[middle].begin <= offset) low = middle;
        else high = middle;
    }
    const span *own = blocks->spans + low;
    view->data = (char *)(intptr_t)(own->origin + offset * t->itemsize);
    return own->begin <= offset && offset < own->end;
}

/* ---- Symmetry within a block ---- */

/* B[.., a, c, ..] = B[.., c, a, ..] for c < a. The source lies earlier, so it is complete by now.
 * `at` has the indices before `axis` fixed and sorted, and `a` is the last of them. */
static void mirror_from(char *at, idx axis, idx a, idx last_tied, const idx *extent, const idx *stride,
                        const uint8_t *tied) {
    const idx step = stride[axis], first = tied[axis] ? a : 0;
    if (first) copy_row(at, step, at - a * (stride[axis - 1] - step), stride[axis - 1], a, step);
    if (axis + 1 < last_tied) {
        for (idx c = first; c < extent[axis]; c++)
            mirror_from(at + c * step, axis + 1, c, last_tied, extent, stride, tied);
        return;
    }
    const idx inner = stride[last_tied];
    for (idx c = first ? first : 1; c < extent[axis]; c++)
        copy_row(at + c * step, inner, at + c * inner, step, c, inner);
}

/* The block that has the entry at this offset in the whole tensor: the reverse of `locate`. Returns its entries. */
static idx block_at(const tensor *t, idx offset, block_view *view) {
    idx size = 1;
    view->offset = 0;
    for (idx s = t->order - 1; s >= 0; s--) {
        const idx mode = t->mode[s], *before = t->before + s * t->grid;
        const int follows = s + 1 < t->order && t->group[t->mode[s + 1]] == t->group[mode];
        idx low = 0, high = follows ? view->index[t->mode[s + 1]] + 1 : (t->length[mode] - 1) / t->block_size + 1;
        while (high - low > 1) {
            const idx middle = (low + high) / 2;
            if (view->offset + size * before[middle] <= offset) low = middle;
            else high = middle;
        }
        view->offset += size * before[low];
        view->index[mode] = low, view->extent[mode] = MIN(t->block_size, t->length[mode] - low * t->block_size);
        size *= view->extent[mode];
    }
    return size;
}

static void mirror_block(const tensor *t, block_view *view) {
    uint8_t tied[MOST_AXES];
    idx last_tied = 0, step = t->itemsize;
    for (idx k = t->order - 1; k >= 0; step *= view->extent[k--]) {
        view->stride[k] = step;
        tied[k] = k > 0 && t->group[k] == t->group[k - 1] && view->index[k] == view->index[k - 1];
        if (tied[k] && !last_tied) last_tied = k;
    }
    if (last_tied) mirror_from(view->data, 0, 0, last_tied, view->extent, view->stride, tied);
}

typedef struct {
    held_blocks blocks;
    idx entries, turns;
} mirroring;

/* A turn is a range of the held entries, and takes the blocks that begin there. */
static idx mirror_turn(void *work, idx turn, idx member) {
    const mirroring *m = work;
    const tensor *t = &m->blocks.t;
    idx from = m->entries * turn / m->turns, to = m->entries * (turn + 1) / m->turns;
    block_view view;
    for (const span *own = m->blocks.spans; to > 0; own++) {
        const idx start = own->begin + (from > 0 ? from : 0), stop = MIN(own->end, own->begin + to);
        for (idx offset = start; offset < stop;) {
            const idx entries = block_at(t, offset, &view);
            view.data = (char *)(intptr_t)(own->origin + view.offset * t->itemsize);
            if (view.offset >= start) mirror_block(t, &view);
            offset = view.offset + entries;
        }
        from -= own->end - own->begin, to -= own->end - own->begin;
    }
    return 0;
}

/* Make each block symmetric in the axes that have the same index. The modes of a group must be adjacent. */
void mirror(const Team *team, const idx *facts, const span *spans, idx span_count) {
    mirroring m = {held(facts, spans, span_count)};
    for (idx k = 0; k < span_count; k++) m.entries += spans[k].end - spans[k].begin;
    m.turns = team_turns(team, m.entries, m.entries * m.blocks.t.itemsize / TURN_BYTES);
    team_for(team, m.turns, mirror_turn, &m);
}

/* ---- Slices, diagonals and lists of indices ---- */

/* Along one axis of the result: indices that lie in one block, which begins at index `first`. */
typedef struct {
    const idx *indices;
    idx count, first, to_stride, from_stride;
} index_run;

INLINE void copy_listed(const index_run run, char *to, const char *from, idx size) {
    for (idx c = 0; c < run.count; c++)
        memcpy(to + c * size, from + (run.indices[c] - run.first) * run.from_stride, size);
}

/* The last of the runs is that of the result's last axis. */
static void copy_runs(idx itemsize, const index_run *run, idx count, char *to, const char *from) {
    for (idx c = 0; c < run->count; c++, to += run->to_stride) {
        const char *own = from + (run->indices[c] - run->first) * run->from_stride;
        if (count == 1) memcpy(to, own, itemsize);
        else if (count > 2) copy_runs(itemsize, run + 1, count - 1, to, own);
        else if (itemsize == 4) copy_listed(run[1], to, own, 4);
        else if (itemsize == 8) copy_listed(run[1], to, own, 8);
        else copy_listed(run[1], to, own, 16);
    }
}

typedef struct {
    held_blocks blocks;
    idx axes;
    const idx *axis_of_mode, *extent, *indices[MOST_AXES];
    index_run runs[MOST_AXES];
} selection;

/* Cut the axes from k on into runs, and copy each combination of runs from its block. */
static int select_from(selection *s, idx k, char *to) {
    const tensor *t = &s->blocks.t;
    const idx b = t->block_size;
    if (k == s->axes) {
        block_view view;
        for (idx mode = 0; mode < t->order; mode++) view.index[mode] = s->runs[s->axis_of_mode[mode]].first / b;
        if (!find_block(&s->blocks, &view)) return 0;
        for (idx own = 0; own < s->axes; own++) s->runs[own].from_stride = 0;
        for (idx mode = 0; mode < t->order; mode++) s->runs[s->axis_of_mode[mode]].from_stride += view.stride[mode];
        copy_runs(t->itemsize, s->runs, s->axes, to, view.data);
        return 1;
    }
    index_run *run = s->runs + k;
    for (idx at = 0; at < s->extent[k]; at += run->count) {
        run->indices = s->indices[k] + at;
        run->first = run->indices[0] / b * b;
        for (run->count = 1; at + run->count < s->extent[k]; run->count++) {
            const idx next = run->indices[run->count];
            if (next < run->first || next >= run->first + b) break;
        }
        if (!select_from(s, k + 1, to + at * run->to_stride)) return 0;
    }
    return 1;
}

/* Fill boxes that have no gaps, and begin at `offset` in `out`. Mode m of the tensor runs along axis axis_of_mode[m].
 * `start` and `extent` have a row for each box, which says what part of `indices` each of its axes runs over. */
idx select_boxes(const idx *facts, const span *spans, idx span_count, idx axes, const idx *axis_of_mode,
                 const idx *indices, idx boxes, const idx *start, const idx *extent, const idx *offset, char *out) {
    selection s = {.blocks = held(facts, spans, span_count), .axes = axes, .axis_of_mode = axis_of_mode};
    const idx itemsize = s.blocks.t.itemsize;
    for (idx box = 0; box < boxes; box++, start += axes, extent += axes) {
        s.extent = extent;
        for (idx k = axes - 1, stride = itemsize; k >= 0; stride *= extent[k--]) {
            s.indices[k] = indices + start[k];
            s.runs[k].to_stride = stride;
        }
        if (!select_from(&s, 0, out + offset[box] * itemsize)) return 0;
    }
    return 1;
}

/* ---- A tensor as a matrix, with a row or a column for each sorted tuple of indices ---- */

/* Some modes of a tensor, and some stored blocks of those modes. The numbers are as `Side.described` lists them. */
typedef struct {
    idx order, blocks;
    const idx *mode;
    const idx *previous; /* the position before this one in its group, or -1 */
    const idx *place;    /* in its group, from 1 */
    const idx *index;    /* a row for each block */
} side;

static side side_of(const idx *numbers) {
    const idx order = numbers[0], *rows = numbers + 2;
    return (side){order, numbers[1], rows, rows + order, rows + 2 * order, rows + 3 * order};
}

INLINE void move_to(block_view *view, const side *s, idx block) {
    for (idx k = 0; k < s->order; k++) view->index[s->mode[k]] = s->index[block * s->order + k];
}

typedef struct {
    const side *s;
    const block_view *view;
    idx *offsets, count;
    double *weights;
    idx position[MOST_AXES], repeats[MOST_AXES];
} tuple_list;

/* A sorted tuple's number of permutations is the product, over its positions, of the place in the group over the
 * number of equal indices so far. */
static void list_from(tuple_list *list, idx k, idx offset, double weight) {
    const side *s = list->s;
    const block_view *view = list->view;
    const idx mode = s->mode[k], previous = s->previous[k];
    const int tied = previous >= 0 && view->index[s->mode[previous]] == view->index[mode];
    const idx first = tied ? list->position[previous] : 0;
    weight *= s->place[k];
    for (idx c = first; c < view->extent[mode]; c++) {
        const idx repeats = tied && c == first ? list->repeats[previous] + 1 : 1;
        const double own_weight = repeats > 1 ? weight / repeats : weight;
        if (k + 1 < s->order) {
            list->position[k] = c, list->repeats[k] = repeats;
            list_from(list, k + 1, offset + c * view->stride[mode], own_weight);
            continue;
        }
        if (list->weights) list->weights[list->count] = own_weight;
        list->offsets[list->count++] = offset + c * view->stride[mode];
    }
}

/* Where a side's sorted tuples lie in a block, and their numbers of permutations. Returns how many there are. */
static idx list_tuples(const side *s, const block_view *view, idx *offsets, double *weights) {
    if (s->order == 0) {
        offsets[0] = 0;
        if (weights) weights[0] = 1;
        return 1;
    }
    tuple_list list;
    list.s = s, list.view = view, list.offsets = offsets, list.weights = weights, list.count = 0;
    list_from(&list, 0, 0, 1);
    return list.count;
}

typedef struct {
    char *block, *matrix;
    const idx *row, *column; /* offsets in the block */
    idx rows, columns, row_stride;
} patch;

INLINE void move_entry(char *in_block, char *in_matrix, idx size, int to_blocks) {
    if (to_blocks) memcpy(in_block, in_matrix, size);
    else memcpy(in_matrix, in_block, size);
}

INLINE void move_rows(const patch p, idx first, idx count, idx size, int to_blocks) {
    char *in_block[LINE / 4], *in_matrix = p.matrix + first * p.row_stride;
    for (idx r = 0; r < count; r++) in_block[r] = p.block + p.row[first + r];
    for (idx c = 0; c < p.columns; c++, in_matrix += size) {
        const idx column = p.column[c];
        for (idx r = 0; r < count; r++) move_entry(in_block[r] + column, in_matrix + r * p.row_stride, size, to_blocks);
    }
}

INLINE void move_sized(const patch p, idx size, int to_blocks) {
    idx r = 0;
    /* If it is the rows that are neighbours in the block, a cache line of them moves together. */
    const idx together = LINE / size;
    if (p.rows > 1 && p.row[1] - p.row[0] == size)
        for (; r + together <= p.rows; r += together) move_rows(p, r, together, size, to_blocks);
    for (; r + 4 <= p.rows; r += 4) move_rows(p, r, 4, size, to_blocks); /* they share the columns' offsets */
    for (; r < p.rows; r++) move_rows(p, r, 1, size, to_blocks);
}

/* Copy the sorted entries of these blocks into a matrix, or back if `to_blocks`. `shape` gets the matrix's, and
 * `weights`, unless NULL, each column's number of permutations. `offsets` has room for a block's rows and columns. */
idx unfold(const idx *facts, const span *spans, idx span_count, const idx *row_side, const idx *column_side,
           char *matrix, idx row_stride, idx to_blocks, idx *offsets, double *weights, idx *shape) {
    const held_blocks blocks = held(facts, spans, span_count);
    const side rows = side_of(row_side), columns = side_of(column_side);
    const idx itemsize = blocks.t.itemsize;
    block_view view = {0};
    patch p = {.row_stride = row_stride};
    shape[0] = 0;
    for (idx i = 0; i < rows.blocks; i++, shape[0] += p.rows) {
        move_to(&view, &rows, i);
        shape[1] = 0;
        for (idx j = 0; j < columns.blocks; j++, shape[1] += p.columns) {
            move_to(&view, &columns, j);
            if (!find_block(&blocks, &view)) return 0;
            p.block = view.data, p.matrix = matrix + shape[0] * row_stride + shape[1] * itemsize;
            p.rows = list_tuples(&rows, &view, offsets, NULL);
            p.columns = list_tuples(&columns, &view, offsets + p.rows, weights && i == 0 ? weights + shape[1] : NULL);
            p.row = offsets, p.column = offsets + p.rows;
            if (itemsize == 4) move_sized(p, 4, to_blocks);
            else if (itemsize == 8) move_sized(p, 8, to_blocks);
            else move_sized(p, 16, to_blocks);
        }
    }
    return 1;
}

/* ---- Blocks times a real vector of their summed modes ----
 *
 * Each entry is used once, so copying it into a matrix would cost more than the arithmetic. The two parts of a complex
 * entry are one more axis of real numbers, and `itemsize` is that of a real number. */

/* One loop over a block. Its steps count real numbers. It is summed if it does not move the total. */
typedef struct {
    idx extent, block, factor, total;
} loop;

enum { TOGETHER = 4 }; /* rows at a time: enough sums to hide the latency of an addition */

typedef double two_doubles __attribute__((vector_size(16), aligned(8), may_alias));

INLINE double entry_at(const char *data, idx k, idx itemsize) {
    return itemsize == 4 ? ((const float *)data)[k] : ((const double *)data)[k];
}

INLINE two_doubles pair_at(const char *data, idx k, idx itemsize) {
    if (itemsize == 8) return *(const two_doubles *)(data + 8 * k);
    return (two_doubles){entry_at(data, k, 4), entry_at(data, k + 1, 4)};
}

/* total[r] += sum_c block[r, c] factor[c] for `count` rows, which share what they read of the factor. */
INLINE void add_dots(idx count, loop rows, idx columns, const char *block, const double *factor, double *total,
                     idx itemsize) {
    two_doubles sums[TOGETHER] = {{0}};
    for (idx c = 0; c + 1 < columns; c += 2)
        for (idx r = 0; r < count; r++)
            sums[r] += pair_at(block, r * rows.block + c, itemsize) * *(const two_doubles *)(factor + c);
    for (idx r = 0; r < count; r++) {
        double sum = sums[r][0] + sums[r][1];
        if (columns % 2) sum += entry_at(block, r * rows.block + columns - 1, itemsize) * factor[columns - 1];
        total[r * rows.total] += sum;
    }
}

/* total[c] += sum_r factor[r] block[r, c] for `count` rows, which share what they read and write of the total. */
INLINE void add_rows(idx count, loop rows, idx columns, const char *block, const double *factor, double *total,
                     idx itemsize) {
    double factors[TOGETHER];
    for (idx r = 0; r < count; r++) factors[r] = factor[r * rows.factor];
    for (idx c = 0; c + 1 < columns; c += 2) {
        two_doubles sum = *(two_doubles *)(total + c);
        for (idx r = 0; r < count; r++) sum += factors[r] * pair_at(block, r * rows.block + c, itemsize);
        *(two_doubles *)(total + c) = sum;
    }
    for (idx r = 0; columns % 2 && r < count; r++)
        total[columns - 1] += factors[r] * entry_at(block, r * rows.block + columns - 1, itemsize);
}

/* One loop with any steps. */
INLINE void add_strided(loop l, const char *block, const double *factor, double *total, idx itemsize) {
    if (l.total) {
        for (idx c = 0; c < l.extent; c++) total[c * l.total] += entry_at(block, c * l.block, itemsize) * *factor;
        return;
    }
    double sum = 0;
    for (idx c = 0; c < l.extent; c++) sum += entry_at(block, c * l.block, itemsize) * factor[c * l.factor];
    *total += sum;
}

/* The two innermost loops. */
INLINE void add_matrix(loop rows, loop columns, const char *block, const double *factor, double *total, idx itemsize) {
    const int dots = columns.block == 1 && columns.factor == 1 && rows.factor == 0;
    const int whole_rows = columns.block == 1 && columns.total == 1 && rows.total == 0;
    for (idx r = 0, count; r < rows.extent; r += count) {
        count = (dots || whole_rows) && r + TOGETHER <= rows.extent ? TOGETHER : 1;
        if (dots && count > 1) add_dots(TOGETHER, rows, columns.extent, block, factor, total, itemsize);
        else if (dots) add_dots(1, rows, columns.extent, block, factor, total, itemsize);
        else if (count > 1) add_rows(TOGETHER, rows, columns.extent, block, factor, total, itemsize);
        else if (whole_rows) add_rows(1, rows, columns.extent, block, factor, total, itemsize);
        else add_strided(columns, block, factor, total, itemsize);
        block += count * rows.block * itemsize, factor += count * rows.factor, total += count * rows.total;
    }
}

static void add_loops(const loop *l, idx count, const char *block, const double *factor, double *total, idx itemsize) {
    if (count > 2)
        for (idx c = 0; c < l->extent; c++)
            add_loops(l + 1, count - 1, block + c * l->block * itemsize, factor + c * l->factor, total + c * l->total,
                      itemsize);
    else if (itemsize == 4) add_matrix(l[0], l[1], block, factor, total, 4);
    else add_matrix(l[0], l[1], block, factor, total, 8);
}

/* Add a loop to those that are sorted as the block lies in memory. */
INLINE idx with_loop(loop *loops, idx count, loop added) {
    if (added.extent == 1) return count;
    idx k = count;
    for (; k > 0 && loops[k - 1].block < added.block; k--) loops[k] = loops[k - 1];
    loops[k] = added;
    return count + 1;
}

/* Join neighbours that step as one longer loop. At least two loops remain. */
static idx joined(loop *loops, idx count) {
    idx kept = 0;
    for (idx k = 0; k < count; k++) {
        loop own = loops[k];
        const loop outer = kept ? loops[kept - 1] : (loop){0};
        if (outer.block == own.extent * own.block && outer.factor == own.extent * own.factor &&
            outer.total == own.extent * own.total) {
            own.extent *= outer.extent;
            kept--;
        }
        loops[kept++] = own;
    }
    if (kept == 0) loops[kept++] = (loop){.extent = 1};
    if (kept == 1) loops[kept++] = loops[0], loops[0] = (loop){.extent = 1};
    return kept;
}

/* How many blocks of the dense tensor a side's block stands for. */
static double multiplicity(const side *s, idx block) {
    const idx *index = s->index + block * s->order;
    idx repeats[MOST_AXES];
    double weight = 1;
    for (idx k = 0; k < s->order; k++) {
        const idx previous = s->previous[k];
        repeats[k] = previous >= 0 && index[previous] == index[k] ? repeats[previous] + 1 : 1;
        weight = weight * s->place[k] / repeats[k];
    }
    return weight;
}

/* Copy a block of B into `factor` as doubles times `weight`, with no gaps. Its entries take the order in which they
 * meet those of A's block, so that loops can be joined. `loops` come with B's strides, and get those of the copy. */
static void copy_factor(const char *from, idx itemsize, double weight, loop *loops, idx count, double *factor) {
    idx axes = 0, extent[MOST_AXES], from_stride[MOST_AXES], to_stride[MOST_AXES], size = 1;
    for (idx k = 0; k < count; k++)
        if (loops[k].factor) extent[axes] = loops[k].extent, from_stride[axes++] = loops[k].factor;
    for (idx k = count - 1, own = axes; k >= 0; k--) {
        if (!loops[k].factor) continue;
        loops[k].factor = size;
        to_stride[--own] = size * itemsize;
        size *= loops[k].extent;
    }
    if (axes) copy_box(itemsize, axes, extent, (char *)factor, to_stride, from, from_stride);
    else memcpy(factor, from, itemsize);
    if (itemsize == 8) for (idx k = 0; k < size; k++) factor[k] *= weight;
    else for (idx k = size - 1; k >= 0; k--) { /* backwards, since the doubles overwrite the floats */
        float single;
        memcpy(&single, (char *)factor + 4 * k, 4);
        factor[k] = weight * single;
    }
}

/* A[I, J] B[J] for block i of the kept side and block j of the summed side. */
typedef struct {
    idx offset; /* of A's stored block */
    idx i, j;
    idx total; /* where block i begins in the totals */
} term;

static int in_stored_order(const void *first, const void *second) {
    const term *a = first, *b = second;
    if (a->offset != b->offset) return a->offset < b->offset ? -1 : 1;
    return (a->j > b->j) - (a->j < b->j);
}

/* Several terms read the same stored block. In this order they follow each other, and find it in cache. */
static void list_terms(const held_blocks *A, const side *kept, const side *summed, term *terms) {
    block_view a;
    for (idx i = 0, total = 0; i < kept->blocks; i++) {
        move_to(&a, kept, i);
        for (idx j = 0; j < summed->blocks; j++) {
            move_to(&a, summed, j);
            find_block(A, &a); /* if it is missing, the caller finds that too */
            terms[i * summed->blocks + j] = (term){a.offset, i, j, total};
        }
        idx size = 1;
        for (idx k = 0; k < kept->order; k++) size *= a.extent[kept->mode[k]];
        total += size;
    }
    qsort(terms, kept->blocks * summed->blocks, sizeof(term), in_stored_order);
}

/* totals[I] += sum over the blocks J of multiplicity(J) A[I, J] B[J]. The blocks I lie back to back in `totals`.
 * An entry of A or B has 1 or 2 `parts`. Of B only the real part is used, or if `b_part` is 1, the imaginary one.
 * With no spans of B, the two summed modes run along their diagonal.
 * `factor` has room for a block of B, and `terms` for each pair of I and J. */
idx add_products(const idx *a_facts, const span *a_spans, idx a_span_count, const idx *kept_side,
                 const idx *a_summed_side, const idx *b_facts, const span *b_spans, idx b_span_count,
                 const idx *b_summed_side, idx a_parts, idx b_parts, idx b_part, double *factor, term *terms,
                 double *totals) {
    const held_blocks A = held(a_facts, a_spans, a_span_count), B = held(b_facts, b_spans, b_span_count);
    const side kept = side_of(kept_side), summed = side_of(a_summed_side), b_summed = side_of(b_summed_side);
    const idx itemsize = A.t.itemsize / a_parts, b_itemsize = B.t.itemsize / b_parts;
    block_view a, b;
    loop loops[MOST_AXES];
    list_terms(&A, &kept, &summed, terms);
    for (const term *own = terms; own < terms + kept.blocks * summed.blocks; own++) {
        move_to(&a, &kept, own->i);
        move_to(&a, &summed, own->j);
        if (!find_block(&A, &a)) return 0;
        idx count = with_loop(loops, 0, (loop){a_parts, 1, 0, 1});
        for (idx k = kept.order - 1, step = a_parts; k >= 0; step *= a.extent[kept.mode[k--]]) {
            const idx mode = kept.mode[k];
            count = with_loop(loops, count, (loop){a.extent[mode], a.stride[mode] / itemsize, 0, step});
        }
        if (b_span_count) {
            move_to(&b, &b_summed, own->j);
            if (!find_block(&B, &b)) return 0;
            for (idx k = 0; k < summed.order; k++) {
                const idx mode = summed.mode[k], b_stride = b.stride[b_summed.mode[k]];
                count = with_loop(loops, count, (loop){a.extent[mode], a.stride[mode] / itemsize, b_stride, 0});
            }
            copy_factor(b.data + b_part * b_itemsize, b_itemsize, multiplicity(&summed, own->j), loops, count, factor);
        } else {
            const idx diagonal = a.stride[summed.mode[0]] + a.stride[summed.mode[1]];
            count = with_loop(loops, count, (loop){a.extent[summed.mode[0]], diagonal / itemsize, 0, 0});
            factor[0] = 1;
        }
        add_loops(loops, joined(loops, count), a.data, factor, totals + own->total * a_parts, itemsize);
    }
    return 1;
}
