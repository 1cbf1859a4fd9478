// Swarm chunk addresses, many at a time. Every hash in a chunk's binary Merkle tree fits one Keccak
// block and hashes of one level are independent, so each vector lane runs a permutation of its own.
#define NAPI_VERSION 8
#include <node_api.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include "memory.h"
#include "parity.h"

#if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "Keccak words are loaded as little-endian"
#endif

enum { PAYLOAD_BYTES = 4096, PAYLOAD_WORDS = 512, HASH_WORDS = 4, GROUP_CHUNKS = 8, BLOCK_BYTES = 136 };

static const uint64_t ROUND_CONSTANTS[24] = {
    0x0000000000000001, 0x0000000000008082, 0x800000000000808a, 0x8000000080008000, 0x000000000000808b,
    0x0000000080000001, 0x8000000080008081, 0x8000000000008009, 0x000000000000008a, 0x0000000000000088,
    0x0000000080008009, 0x000000008000000a, 0x000000008000808b, 0x800000000000008b, 0x8000000000008089,
    0x8000000000008003, 0x8000000000008002, 0x8000000000000080, 0x000000000000800a, 0x800000008000000a,
    0x8000000080008081, 0x8000000000008080, 0x0000000080000001, 0x8000000080008008};

// Indexed by x + 5y.
static const int ROTATIONS[25] = {0,  1,  62, 28, 27, 36, 44, 6,  55, 20, 3,  10, 43,
                                  25, 39, 41, 45, 15, 21, 8,  18, 2,  61, 56, 14};

#define ROTATE(word, bits) (((word) << (bits)) | ((word) >> ((64 - (bits)) & 63)))
#define EACH(i, count) _Pragma("GCC unroll 25") for (int i = 0; i < (count); i++)
#define PRAGMA(text) _Pragma(#text)

// Keccak-f[1600] on plain words or on vectors of them. A round makes one row at a time and alternates
// between two states, so that 16 registers suffice. With 32, unrolling keeps both states in registers.
#define PERMUTE(type, state, UNROLLED)                                                       \
  type spare[25], parity[5], *from = state, *into = spare;                                   \
  EACH(x, 5) parity[x] = from[x] ^ from[x + 5] ^ from[x + 10] ^ from[x + 15] ^ from[x + 20]; \
  PRAGMA(GCC unroll UNROLLED) for (int round = 0; round < 24; round++) {                     \
    type mix[5], row[5], *const spent = from;                                                \
    EACH(x, 5) mix[x] = parity[(x + 4) % 5] ^ ROTATE(parity[(x + 1) % 5], 1);                \
    EACH(y, 5) {                                                                             \
      EACH(x, 5) {                                                                           \
        int column = (x + 3 * y) % 5;                                                        \
        type mixed = from[column + 5 * x] ^ mix[column];                                     \
        row[x] = ROTATE(mixed, ROTATIONS[column + 5 * x]);                                   \
      }                                                                                      \
      EACH(x, 5) {                                                                           \
        type word = row[x] ^ (~row[(x + 1) % 5] & row[(x + 2) % 5]);                         \
        if (x + y == 0) word ^= ROUND_CONSTANTS[round];                                      \
        into[x + 5 * y] = word;                                                              \
        parity[x] = y == 0 ? word : parity[x] ^ word;                                        \
      }                                                                                      \
    }                                                                                        \
    from = into, into = spent;                                                               \
  }

// Picks from the lanes of two vectors. Clang has no such built-in for a computed order, but sees through the loop.
#ifdef __clang__
#define PICK(into, one, other, order, LANES)                                                         \
  EACH(lane, LANES) into[lane] = order[lane] < LANES ? one[order[lane]] : other[order[lane] - LANES]
#else
#define PICK(into, one, other, order, LANES) into = __builtin_shuffle(one, other, order)
#endif

// Hashes `count` messages, `words` long and 8 words apart. `out` may be `in`. With PADDED for `words`,
// each message has its first padding bit already.
enum { PADDED = 9 };
typedef void (*kernel_fn)(const uint64_t *in, size_t count, int words, uint64_t *out);

// Three passes of parting even and odd words give each message a lane. Two of zipping undo that.
#define DEFINE_KERNEL(name, LANES, UNROLLED, TARGET)                                                   \
  TARGET static void name(const uint64_t *in, size_t count, int words, uint64_t *out) {                \
    typedef uint64_t lanes __attribute__((vector_size(8 * LANES)));                                    \
    lanes evens = {0}, low = {0};                                                                      \
    EACH(lane, LANES) evens[lane] = 2 * lane, low[lane] = lane / 2 + lane % 2 * LANES;                 \
    const lanes odds = evens + 1, high = low + LANES / 2;                                              \
    for (size_t first = 0; first < count; first += LANES) {                                            \
      lanes state[25], next[8] = {0};                                                                  \
      EACH(i, 25) state[i] = (lanes){0};                                                               \
      EACH(i, 8) memcpy(state + i, in + first * 8 + i * LANES, sizeof(lanes));                         \
      EACH(pass, 3) {                                                                                  \
        EACH(i, 4) PICK(next[i], state[2 * i], state[2 * i + 1], evens, LANES);                        \
        EACH(i, 4) PICK(next[4 + i], state[2 * i], state[2 * i + 1], odds, LANES);                     \
        EACH(i, 8) state[i] = next[i];                                                                 \
      }                                                                                                \
      if (words < 8) EACH(i, 8) state[i] = i < words ? state[i] : (lanes){0} + (uint64_t)(i == words); \
      state[8] ^= (uint64_t)(words == 8);                                                              \
      state[16] ^= 0x8000000000000000;                                                                 \
      PERMUTE(lanes, state, UNROLLED);                                                                 \
      EACH(pass, 2) {                                                                                  \
        EACH(i, 2) PICK(next[2 * i], state[i], state[2 + i], low, LANES);                              \
        EACH(i, 2) PICK(next[2 * i + 1], state[i], state[2 + i], high, LANES);                         \
        EACH(i, HASH_WORDS) state[i] = next[i];                                                        \
      }                                                                                                \
      EACH(i, HASH_WORDS) memcpy(out + first * HASH_WORDS + i * LANES, state + i, sizeof(lanes));      \
    }                                                                                                  \
  }

DEFINE_KERNEL(two_lanes, 2, 1, )
#if defined(__x86_64__)
DEFINE_KERNEL(four_lanes, 4, 1, __attribute__((target("avx2"))))
DEFINE_KERNEL(eight_lanes, 8, 24, __attribute__((target("avx512f"))))
#endif

static kernel_fn kernel_with(uint32_t lanes) {
#if defined(__x86_64__)
  if (lanes == 8 && __builtin_cpu_supports("avx512f")) return eight_lanes;
  if (lanes == 4 && __builtin_cpu_supports("avx2")) return four_lanes;
#endif
  return lanes == 2 ? two_lanes : NULL;
}

typedef struct {
  void *bytes;
  size_t length;
} view;

typedef struct {
  kernel_fn kernel;
  uint32_t count;
  view spans, addresses;
  napi_ref arguments[3];  // Keeps the buffers alive while another thread reads them.
  napi_deferred deferred;
  napi_async_work work;
  view payloads[];
} job;

// Kernels round `count` up to whole vectors, so both buffers hold a full group at every level.
static void hash_chunks(napi_env env, void *data) {
  const job *task = data;
  uint64_t tree[GROUP_CHUNKS * PAYLOAD_WORDS] = {0}, tops[GROUP_CHUNKS * 8] = {0};
  for (size_t first = 0; first < task->count; first += GROUP_CHUNKS) {
    size_t group = task->count - first < GROUP_CHUNKS ? task->count - first : GROUP_CHUNKS;
    for (size_t i = 0; i < group; i++) {
      view payload = task->payloads[first + i];
      uint8_t *leaves = (uint8_t *)(tree + i * PAYLOAD_WORDS);
      if (payload.length > 0) memcpy(leaves, payload.bytes, payload.length);
      memset(leaves + payload.length, 0, PAYLOAD_BYTES - payload.length);
    }
    for (size_t pairs = 64; pairs > 0; pairs /= 2) task->kernel(tree, pairs * group, 8, tree);
    for (size_t i = 0; i < group; i++) {
      memcpy(tops + i * 8, (uint8_t *)task->spans.bytes + (first + i) * 8, 8);
      memcpy(tops + i * 8 + 1, tree + i * HASH_WORDS, 32);
    }
    task->kernel(tops, group, 1 + HASH_WORDS, tops);
    memcpy((uint8_t *)task->addresses.bytes + first * 32, tops, group * 32);
  }
}

static void finish(napi_env env, napi_status status, void *data) {
  job *task = data;
  napi_value nothing;
  napi_get_undefined(env, &nothing);
  napi_resolve_deferred(env, task->deferred, nothing);
  for (int i = 0; i < 3; i++) napi_delete_reference(env, task->arguments[i]);
  napi_delete_async_work(env, task->work);
  free(task);
}

static int read_view(napi_env env, napi_value value, view *into) {
  return napi_get_buffer_info(env, value, &into->bytes, &into->length) == napi_ok;
}

// hash(payloads: Buffer[], spans: Buffer, addresses: Buffer, lanes: number): Promise<void> | undefined
static napi_value hash(napi_env env, napi_callback_info info) {
  size_t argc = 4;
  napi_value argv[4], element, promise, name;
  uint32_t count = 0, lanes = 0;
  napi_get_cb_info(env, info, &argc, argv, NULL, NULL);
  napi_get_value_uint32(env, argv[3], &lanes);
  int valid = napi_get_array_length(env, argv[0], &count) == napi_ok;
  job *task = calloc(1, sizeof(job) + count * sizeof(view));
  valid = valid && task && (task->kernel = kernel_with(lanes)) && read_view(env, argv[1], &task->spans) &&
          read_view(env, argv[2], &task->addresses) && task->spans.length == (size_t)count * 8 &&
          task->addresses.length == (size_t)count * 32;
  for (uint32_t i = 0; valid && i < count; i++) {
    valid = napi_get_element(env, argv[0], i, &element) == napi_ok &&
            read_view(env, element, &task->payloads[i]) && task->payloads[i].length <= PAYLOAD_BYTES;
  }
  if (!valid) {
    free(task);
    napi_throw_range_error(env, NULL, "Expected payloads of up to 4096 bytes, with a span and room for an address each");
    return NULL;
  }
  task->count = count;
  if (count <= 4) {  // Cheaper than a trip to the thread pool.
    hash_chunks(env, task);
    free(task);
    return NULL;
  }
  for (int i = 0; i < 3; i++) napi_create_reference(env, argv[i], 1, &task->arguments[i]);
  napi_create_promise(env, &task->deferred, &promise);
  napi_create_string_utf8(env, "skep.bmt", NAPI_AUTO_LENGTH, &name);
  napi_create_async_work(env, NULL, name, hash_chunks, finish, task, &task->work);
  napi_queue_async_work(env, task->work);
  return promise;
}

// keccak256(message: Uint8Array, digest: Buffer): void
static napi_value keccak256(napi_env env, napi_callback_info info) {
  size_t argc = 2;
  napi_value argv[2];
  view message, digest;
  napi_get_cb_info(env, info, &argc, argv, NULL, NULL);
  if (!read_view(env, argv[0], &message) || !read_view(env, argv[1], &digest) || digest.length != 32) {
    napi_throw_range_error(env, NULL, "Expected a message and room for its digest");
    return NULL;
  }
  uint64_t state[25] = {0};
  for (size_t offset = 0; offset <= message.length; offset += BLOCK_BYTES) {
    uint64_t block[BLOCK_BYTES / 8] = {0};
    size_t left = message.length - offset;
    if (left > 0) memcpy(block, (uint8_t *)message.bytes + offset, left < BLOCK_BYTES ? left : BLOCK_BYTES);
    if (left < BLOCK_BYTES) {
      ((uint8_t *)block)[left] ^= 0x01;
      ((uint8_t *)block)[BLOCK_BYTES - 1] ^= 0x80;
    }
    EACH(i, BLOCK_BYTES / 8) state[i] ^= block[i];
    PERMUTE(uint64_t, state, 1);
  }
  memcpy(digest.bytes, state, 32);
  return NULL;
}

static uint32_t lanes_max(void) { return kernel_with(8) ? 8 : kernel_with(4) ? 4 : 2; }

// crypt(key: Buffer, firstCounter: number, input: Buffer, output: Buffer): void
static napi_value crypt_chunk(napi_env env, napi_callback_info info) {
  size_t argc = 4;
  napi_value argv[4];
  view key, input, output;
  uint32_t counter = 0;
  napi_get_cb_info(env, info, &argc, argv, NULL, NULL);
  napi_get_value_uint32(env, argv[1], &counter);
  if (!read_view(env, argv[0], &key) || !read_view(env, argv[2], &input) || !read_view(env, argv[3], &output) ||
      key.length != 32 || input.length > PAYLOAD_BYTES || output.length != input.length) {
    napi_throw_range_error(env, NULL, "Expected a key, up to 4096 bytes, and room for as many");
    return NULL;
  }
  uint64_t messages[128 * 8] = {0}, stream[PAYLOAD_WORDS];
  size_t count = (input.length + 31) / 32;
  kernel_fn kernel = kernel_with(lanes_max());
  for (size_t i = 0; i < count; i++) {
    memcpy(messages + i * 8, key.bytes, 32);
    messages[i * 8 + HASH_WORDS] = (uint32_t)(counter + i) | 1ull << 32;
  }
  kernel(messages, count, PADDED, stream);
  for (size_t i = 0; i < count; i++) memcpy(messages + i * 8, stream + i * HASH_WORDS, 32);
  kernel(messages, count, HASH_WORDS, stream);
  const uint8_t *from = input.bytes, *mask = (uint8_t *)stream;
  for (size_t i = 0; i < input.length; i++) ((uint8_t *)output.bytes)[i] = from[i] ^ mask[i];
  return NULL;
}

NAPI_MODULE_INIT() {
  const napi_property_descriptor functions[] = {
      {.utf8name = "hash", .method = hash},
      {.utf8name = "keccak256", .method = keccak256},
      {.utf8name = "crypt", .method = crypt_chunk},
      {.utf8name = "combine", .method = skep_combine},
      {.utf8name = "mapLargeBlocks", .method = skep_map_large_blocks},
      {.utf8name = "uncache", .method = skep_uncache},
  };
  napi_value lanes, vector_bytes;
  napi_define_properties(env, exports, sizeof(functions) / sizeof(*functions), functions);
  napi_create_uint32(env, lanes_max(), &lanes);
  napi_set_named_property(env, exports, "lanesMax", lanes);
  napi_create_uint32(env, skep_vector_bytes_max(), &vector_bytes);
  napi_set_named_property(env, exports, "vectorBytesMax", vector_bytes);
  return exports;
}
