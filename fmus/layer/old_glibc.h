/* Bind to the first version of each function that glibc has since renewed, so that the binary loads on older systems.
 * This header is given to the system's compiler on its command line.
 */
#include <limits.h>

#if defined(__GLIBC__) && defined(__x86_64__)
#define OLDEST(name) __asm__(".symver " #name ", " #name "@GLIBC_2.2.5");
#elif defined(__GLIBC__) && defined(__aarch64__)
#define OLDEST(name) __asm__(".symver " #name ", " #name "@GLIBC_2.17");
#else
#define OLDEST(name)
#endif

OLDEST(memcpy)
OLDEST(exp)
OLDEST(exp2)
OLDEST(expf)
OLDEST(exp2f)
OLDEST(log)
OLDEST(log2)
OLDEST(logf)
OLDEST(log2f)
OLDEST(pow)
OLDEST(powf)
OLDEST(fmod)
OLDEST(hypot)
OLDEST(sqrtf)

#undef OLDEST
