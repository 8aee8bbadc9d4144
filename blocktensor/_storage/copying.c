/* Copies within blocks, between blocks, and between blocks and a dense array. Strides are in bytes. */
#include <stdint.h>
#include <string.h>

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

/* Make each block symmetric in its tied axes; tied[k] says that axis k has the index of axis k - 1. */
void mirror(char *data, idx itemsize, idx blocks, idx order, const idx *offset, const idx *extent,
            const uint8_t *tied) {
    idx stride[MOST_AXES];
    for (idx block = 0; block < blocks; block++, extent += order, tied += order) {
        idx last_tied = 0, step = itemsize;
        for (idx k = order - 1; k >= 0; step *= extent[k--]) {
            stride[k] = step;
            if (tied[k] && !last_tied) last_tied = k;
        }
        if (last_tied) mirror_from(data + offset[block] * itemsize, 0, 0, last_tied, extent, stride, tied);
    }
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

/* `facts` is as `Slabs` in _storage/slabs.py lists them. */
static tensor described(const char *data, const idx *facts) {
    const idx order = facts[2], *rows = facts + 5;
    tensor t = {.data = data, .itemsize = facts[0], .block_size = facts[1], .order = order, .heads = facts[3],
                .grid = facts[4], .length = rows, .stride = rows + order, .group = rows + 2 * order,
                .mode = rows + 3 * order, .before = rows + 4 * order, .slab_bytes = facts[0]};
    for (idx k = order - 1; k >= t.heads; t.slab_bytes *= t.length[k--]) t.packed[k] = t.slab_bytes;
    t.packed[t.heads - 1] = t.slab_bytes;
    return t;
}

/* The stored block for any block index, as in Layout.offset, and its stride along each axis of the array. */
INLINE const char *locate(const tensor *t, const idx *block, const idx *extent, idx *stride) {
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
    return t->data + offset * t->itemsize;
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
        const char *from = locate(t, block, extent, stride);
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
