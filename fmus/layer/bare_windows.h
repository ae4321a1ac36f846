/* Use nothing but what Windows' own C library exports. MinGW's additions to it would take minutes to compile.
 * This header is given to the compiler on its command line.
 */
#include <math.h>
#include <stdarg.h>
#include <stdio.h>

#undef isnan
#undef isinf
#undef isfinite
#define isnan(x) __builtin_isnan(x)
#define isinf(x) __builtin_isinf(x)
#define isfinite(x) __builtin_isfinite(x)

static inline int bare_vsnprintf(char *text, size_t size, const char *format, va_list arguments)
{
    return __stdio_common_vsprintf(_CRT_INTERNAL_PRINTF_STANDARD_SNPRINTF_BEHAVIOR, text, size, format, NULL,
                                   arguments);
}

static inline int bare_snprintf(char *text, size_t size, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    const int length = bare_vsnprintf(text, size, format, arguments);
    va_end(arguments);
    return length;
}

#define vsnprintf bare_vsnprintf
#define snprintf bare_snprintf
