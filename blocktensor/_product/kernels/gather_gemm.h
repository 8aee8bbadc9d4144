/* Matrix products that read their operand through an index, for one instruction set and precision. */

#define LANES ((idx)(VECTOR_BYTES / sizeof(REAL)))
#define LINE_REALS ((idx)(LINE_BYTES / sizeof(REAL)))
#define VECTOR NAME(vector)
typedef REAL VECTOR __attribute__((vector_size(VECTOR_BYTES), aligned(sizeof(REAL)), may_alias));

#include "tile.h"

#include "panel.h"

#include "form.h"
#include "stair_tile.h"

#include "staircase.h"

#include "scatter.h"

#include "descend.h"

#undef LANES
#undef LINE_REALS
#undef VECTOR
#undef REAL
