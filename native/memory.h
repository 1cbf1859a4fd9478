#define NAPI_VERSION 8
#include <node_api.h>

napi_value skep_map_large_blocks(napi_env env, napi_callback_info info);
napi_value skep_uncache(napi_env env, napi_callback_info info);
