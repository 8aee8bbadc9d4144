/* Copies within and between blocks. They do no arithmetic, so one version serves every dtype. */
#include <stdint.h>
#include <string.h>

typedef int64_t idx;

/* B[.., a, c, ..] = B[.., c, a, ..] for c < a. The source lies earlier, so it is complete by now. */
static void mirror_axis(char *at, idx axis, idx before, idx order, const idx *extent, const idx *stride,
                        const uint8_t *tied, idx last_tied) {
    idx step = stride[axis], c = 0;
    if (axis > 0 && tied[axis]) {
        idx outer = stride[axis - 1];
        const char *from = at - before * outer + before * step;
        if (step == 8)
            for (; c < before; c++) memcpy(at + 8 * c, from + c * outer, 8);
        else
            for (; c < before; c++) memcpy(at + c * step, from + c * outer, step);
    }
    if (axis < last_tied)
        for (; c < extent[axis]; c++) mirror_axis(at + c * step, axis + 1, c, order, extent, stride, tied, last_tied);
}

/* Make each block symmetric in its tied axes; tied[k] says that axis k has the index of axis k - 1. */
void mirror(char *data, idx itemsize, idx blocks, idx order, const idx *offset, const idx *extent,
            const uint8_t *tied) {
    idx stride[64];
    for (idx block = 0; block < blocks; block++, extent += order, tied += order) {
        idx last_tied = 0, step = itemsize;
        for (idx k = order - 1; k >= 0; step *= extent[k--]) {
            stride[k] = step;
            if (tied[k] && !last_tied) last_tied = k;
        }
        if (last_tied) mirror_axis(data + offset[block] * itemsize, 0, 0, order, extent, stride, tied, last_tied);
    }
}
