import type { Logger } from 'pino';
import { mapAhead } from '../../collections.ts';
import { messageOf, quote, Refusal } from '../../refusal.ts';
import { HistoryPruned } from './block-tags.ts';

export type Method = (params: unknown[]) => unknown;
export type Methods = Record<string, Method>;

type Reply = { jsonrpc: '2.0'; id: unknown } & ({ result: unknown } | { error: RpcError });
type RpcError = { code: number; message: string; data?: string };

const CALLS_PER_BATCH_MAX = 1000;
const REPLY_BYTES_MAX = 32 * 1024 * 1024;
const READS_AT_ONCE = 8;

const CODES = {
  parse: -32700,
  request: -32600,
  method: -32601,
  params: -32602,
  internal: -32603,
  refused: -32000,
  limit: -32005,
  reverted: 3,
  pruned: 4444,
};

/** JSON-RPC 2.0. Returns the reply's text, or null if all that was asked were notifications. */
export async function answerRpc(
  body: string,
  methods: Methods,
  { write, beforeRead, logger }: { write: string; beforeRead(): Promise<void>; logger: Logger },
): Promise<string | null> {
  let parsed: unknown;
  try {
    parsed = JSON.parse(body);
  } catch (error) {
    return JSON.stringify(failure(null, CODES.parse, `The body is not JSON: ${messageOf(error)}`));
  }
  const calls: unknown[] = Array.isArray(parsed) ? parsed : [parsed];
  if (calls.length === 0 || calls.length > CALLS_PER_BATCH_MAX) {
    return JSON.stringify(
      failure(null, CODES.request, `A batch has from 1 to ${CALLS_PER_BATCH_MAX} calls.`),
    );
  }

  let bytes = 0;
  const answer = async (call: unknown): Promise<string | null> => {
    const { id = null, method, params = [] } = (call ?? {}) as Record<string, unknown>;
    const isValid =
      typeof method === 'string' && Array.isArray(params) && (id === null || typeof id !== 'object');
    if (!isValid)
      return JSON.stringify(failure(null, CODES.request, 'A call needs a method, and its params as a list.'));
    if (method !== write) await beforeRead();
    const reply =
      bytes > REPLY_BYTES_MAX && method !== write
        ? failure(id, CODES.limit, 'The replies to this batch are too large. Send fewer calls at once.')
        : await run(methods, { id, method, params }, logger);
    const text = JSON.stringify(reply);
    bytes += text.length;
    return 'id' in (call as object) ? text : null;
  };
  // Writes start together and in order, so that they share a ledger entry. Reads take turns.
  const started = calls.map((call) =>
    (call as { method?: unknown } | null)?.method === write ? answer(call) : null,
  );
  const replies: string[] = [];
  for await (const reply of mapAhead(
    calls.entries(),
    READS_AT_ONCE,
    ([index, call]) => started[index] ?? answer(call),
  )) {
    if (reply !== null) replies.push(reply);
  }
  return Array.isArray(parsed) && replies.length > 0 ? `[${replies.join(',')}]` : (replies[0] ?? null);
}

async function run(
  methods: Methods,
  { id, method, params }: { id: unknown; method: string; params: unknown[] },
  logger: Logger,
): Promise<Reply> {
  const handle = Object.hasOwn(methods, method) ? methods[method] : undefined;
  if (!handle)
    return failure(
      id,
      CODES.method,
      `The method ${quote(method)} does not exist here. See docs/ledger.md for those that do.`,
    );
  try {
    return { jsonrpc: '2.0', id, result: (await handle(params)) ?? null };
  } catch (error) {
    if (error instanceof Refusal) return { jsonrpc: '2.0', id, error: errorOf(error) };
    logger.error({ err: error }, 'A JSON-RPC call failed');
    return failure(id, CODES.internal, "The call failed unexpectedly. The node's log has the cause.");
  }
}

/** As geth reports them, which is what ethers and viem recognise. */
function errorOf(refusal: Refusal): RpcError {
  const { reason, message, revertData } = refusal;
  if (refusal instanceof HistoryPruned) return { code: CODES.pruned, message };
  if (revertData !== undefined)
    return { code: CODES.reverted, message: `execution reverted: ${message}`, data: revertData };
  const isLimit = reason === 'too_large' || reason === 'overloaded';
  return { code: reason === 'malformed' ? CODES.params : isLimit ? CODES.limit : CODES.refused, message };
}

function failure(id: unknown, code: number, message: string): Reply {
  return { jsonrpc: '2.0', id, error: { code, message } };
}
