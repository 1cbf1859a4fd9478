// Weighted sums of chunks over GF(2^8), which is all that Reed-Solomon does to bytes. The caller brings the
// weights. A product is the XOR of the products of a byte's two halves, and a table of 16 fits one shuffle.
#include "parity.h"
#include <stdlib.h>
#include <string.h>
#if defined(__x86_64__)
#include <immintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

enum { SPAN_BYTES = 8, PAYLOAD_BYTES = 4096, SHARD_BYTES = SPAN_BYTES + PAYLOAD_BYTES };
enum { SHARDS_MAX = 128, POLYNOMIAL = 0x11d };

// Each table stands twice, because AVX2 shuffles the two halves of a vector apart.
typedef struct {
  uint8_t low[32], high[32];
} products;

static products PRODUCTS[256];

static uint8_t multiply(unsigned one, unsigned other) {
  unsigned product = 0;
  for (; other > 0; other >>= 1) {
    if (other & 1) product ^= one;
    one = (one << 1) ^ (one & 0x80 ? POLYNOMIAL : 0);
  }
  return product;
}

// This runs once, when the library is loaded, so no thread can see half a table.
__attribute__((constructor)) static void fill_products(void) {
  for (unsigned weight = 0; weight < 256; weight++) {
    for (unsigned i = 0; i < 32; i++) {
      PRODUCTS[weight].low[i] = multiply(weight, i % 16);
      PRODUCTS[weight].high[i] = multiply(weight, i % 16 << 4);
    }
  }
}

// Adds `length` bytes of `in`, each times one weight, to `sum`.
typedef void (*kernel_fn)(const products *by, const uint8_t *in, size_t length, uint8_t *sum);

static void plain(const products *by, const uint8_t *in, size_t length, uint8_t *sum) {
  for (size_t i = 0; i < length; i++) sum[i] ^= by->low[in[i] & 15] ^ by->high[in[i] >> 4];
}

#define DEFINE_KERNEL(name, BYTES, native, LOOK_UP, TARGET)                                      \
  TARGET static void name(const products *by, const uint8_t *in, size_t length, uint8_t *sum) {  \
    typedef uint8_t vector __attribute__((vector_size(BYTES)));                                  \
    vector low, high, bytes, total;                                                              \
    memcpy(&low, by->low, BYTES);                                                                \
    memcpy(&high, by->high, BYTES);                                                              \
    const size_t whole = length - length % BYTES;                                                \
    _Pragma("GCC unroll 4") for (size_t i = 0; i < whole; i += BYTES) {                          \
      memcpy(&bytes, in + i, BYTES);                                                             \
      memcpy(&total, sum + i, BYTES);                                                            \
      total ^= (vector)LOOK_UP((native)low, (native)(bytes & 15));                               \
      total ^= (vector)LOOK_UP((native)high, (native)(bytes >> 4));                              \
      memcpy(sum + i, &total, BYTES);                                                            \
    }                                                                                            \
    plain(by, in + whole, length - whole, sum + whole);                                          \
  }

#if defined(__x86_64__)
DEFINE_KERNEL(ssse3, 16, __m128i, _mm_shuffle_epi8, __attribute__((target("ssse3"))))
DEFINE_KERNEL(avx2, 32, __m256i, _mm256_shuffle_epi8, __attribute__((target("avx2"))))
#elif defined(__aarch64__)
DEFINE_KERNEL(neon, 16, uint8x16_t, vqtbl1q_u8, )
#endif

static kernel_fn kernel_with(uint32_t vector_bytes) {
#if defined(__x86_64__)
  if (vector_bytes == 32 && __builtin_cpu_supports("avx2")) return avx2;
  if (vector_bytes == 16 && __builtin_cpu_supports("ssse3")) return ssse3;
#elif defined(__aarch64__)
  if (vector_bytes == 16) return neon;
#endif
  return vector_bytes == 1 ? plain : NULL;
}

uint32_t skep_vector_bytes_max(void) { return kernel_with(32) ? 32 : kernel_with(16) ? 16 : 1; }

typedef struct {
  void *bytes;
  size_t length;
} view;

enum { BUFFER_ARGUMENTS = 4 };

typedef struct {
  kernel_fn kernel;
  uint32_t count;
  view spans, weights, sums, payloads[SHARDS_MAX];
  napi_ref arguments[BUFFER_ARGUMENTS];  // Keeps the buffers alive while another thread uses them.
  napi_deferred deferred;
  napi_async_work work;
} job;

// A short payload counts as padded with zeros, which add nothing.
static void sum_shards(napi_env env, void *data) {
  const job *task = data;
  const uint8_t *spans = task->spans.bytes, *weights = task->weights.bytes;
  const size_t rows = task->sums.length / SHARD_BYTES;
  memset(task->sums.bytes, 0, task->sums.length);
  for (size_t column = 0; column < task->count; column++) {
    const view payload = task->payloads[column];
    for (size_t row = 0; row < rows; row++) {
      const products *by = PRODUCTS + weights[row * task->count + column];
      uint8_t *sum = (uint8_t *)task->sums.bytes + row * SHARD_BYTES;
      plain(by, spans + column * SPAN_BYTES, SPAN_BYTES, sum);
      if (payload.length > 0) task->kernel(by, payload.bytes, payload.length, sum + SPAN_BYTES);
    }
  }
}

static void finish(napi_env env, napi_status status, void *data) {
  job *task = data;
  napi_value nothing;
  napi_get_undefined(env, &nothing);
  napi_resolve_deferred(env, task->deferred, nothing);
  for (int i = 0; i < BUFFER_ARGUMENTS; i++) napi_delete_reference(env, task->arguments[i]);
  napi_delete_async_work(env, task->work);
  free(task);
}

static int read_view(napi_env env, napi_value value, view *into) {
  return napi_get_buffer_info(env, value, &into->bytes, &into->length) == napi_ok;
}

static int read_job(napi_env env, const napi_value *argv, job *task) {
  uint32_t vector_bytes = 0;
  napi_get_value_uint32(env, argv[4], &vector_bytes);
  if (!(task->kernel = kernel_with(vector_bytes))) return 0;
  if (napi_get_array_length(env, argv[0], &task->count) != napi_ok || task->count > SHARDS_MAX) return 0;
  for (uint32_t i = 0; i < task->count; i++) {
    napi_value element;
    if (napi_get_element(env, argv[0], i, &element) != napi_ok) return 0;
    if (!read_view(env, element, task->payloads + i) || task->payloads[i].length > PAYLOAD_BYTES) return 0;
  }
  return read_view(env, argv[1], &task->spans) && read_view(env, argv[2], &task->weights) &&
         read_view(env, argv[3], &task->sums) && task->spans.length == task->count * SPAN_BYTES &&
         task->sums.length > 0 && task->sums.length % SHARD_BYTES == 0 &&
         task->weights.length == task->sums.length / SHARD_BYTES * task->count;
}

// combine(payloads: Buffer[], spans: Buffer, weights: Buffer, sums: Buffer, vectorBytes: number): Promise<void>
napi_value skep_combine(napi_env env, napi_callback_info info) {
  size_t argc = 5;
  napi_value argv[5], promise, name;
  napi_get_cb_info(env, info, &argc, argv, NULL, NULL);
  job *task = calloc(1, sizeof(job));
  if (!task || !read_job(env, argv, task)) {
    free(task);
    napi_throw_range_error(env, NULL, "Expected up to 128 chunks, rows of weights, and room for a sum for each row");
    return NULL;
  }
  for (int i = 0; i < BUFFER_ARGUMENTS; i++) napi_create_reference(env, argv[i], 1, &task->arguments[i]);
  napi_create_promise(env, &task->deferred, &promise);
  napi_create_string_utf8(env, "skep.parity", NAPI_AUTO_LENGTH, &name);
  napi_create_async_work(env, NULL, name, sum_shards, finish, task, &task->work);
  napi_queue_async_work(env, task->work);
  return promise;
}
