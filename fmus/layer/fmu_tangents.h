/* Tangents in a single direction, for generated code. They need no extension of C. */
#ifndef FMU_TANGENTS_H
#define FMU_TANGENTS_H

#include "numbers.h"

typedef double tangent;

static inline tangent t_if(bool condition, tangent a) { return condition ? a : 0; }

#endif
