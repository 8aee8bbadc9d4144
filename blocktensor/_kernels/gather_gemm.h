/* Matrix products that read their operand through an index, for one instruction set and precision. */

#define LANES ((idx)(VECTOR_BYTES / sizeof(REAL)))
#define VECTOR NAME(vector)
typedef REAL VECTOR __attribute__((vector_size(VECTOR_BYTES), aligned(sizeof(REAL)), may_alias));

#include "tile.h"

#include "form.h"
#include "staircase.h"

#include "descend.h"

#undef LANES
#undef VECTOR
#undef REAL
