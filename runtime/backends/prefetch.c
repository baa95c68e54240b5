/* A CPU does not prefetch well for several short rows at once, so we ask for the rows that follow. */
#if defined __OPENCL_VERSION__ && (defined __x86_64__ || defined __aarch64__)
#define AHEAD(pointer) __builtin_prefetch((const char *)(unsigned long)(pointer) + 4096)
#else
#define AHEAD(pointer)
#endif
