#define NAPI_VERSION 8
#include <node_api.h>
#include <stdint.h>

napi_value skep_combine(napi_env env, napi_callback_info info);
uint32_t skep_vector_bytes_max(void);
