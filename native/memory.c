// Advice to the system about memory, which Node has no calls for. Where it is not taken, nothing happens.
#include "memory.h"
#include <fcntl.h>
#include <stdlib.h>
#ifdef __GLIBC__
#include <malloc.h>
#endif

// glibc learns to keep freed blocks of up to 32 MiB, apart for each thread. RocksDB frees such blocks all
// the time, so a long replay would creep upwards. A fixed threshold hands them back to the system.
napi_value skep_map_large_blocks(napi_env env, napi_callback_info info) {
#ifdef __GLIBC__
  mallopt(M_MMAP_THRESHOLD, 512 * 1024);
#endif
  return NULL;
}

// uncache(fd: number, offset: number, length: number): void
napi_value skep_uncache(napi_env env, napi_callback_info info) {
#ifdef POSIX_FADV_DONTNEED
  size_t argc = 3;
  napi_value argv[3];
  int64_t numbers[3] = {-1, 0, 0};
  napi_get_cb_info(env, info, &argc, argv, NULL, NULL);
  for (int i = 0; i < 3; i++) napi_get_value_int64(env, argv[i], numbers + i);
  posix_fadvise((int)numbers[0], numbers[1], numbers[2], POSIX_FADV_DONTNEED);
#endif
  return NULL;
}
