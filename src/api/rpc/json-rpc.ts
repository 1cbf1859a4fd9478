import type { Logger } from 'pino';
import { mapAhead } from '../../base/collections.ts';
import { attempt, quote, Refusal } from '../../base/refusal.ts';
import { JsonSource } from '../../base/text/json-reader.ts';
import { parseJson, parseJsonKeeping } from '../../base/text/json-shape.ts';
import { HistoryPruned } from './block-tags.ts';

export type Method = (params: unknown[]) => unknown;
export type Methods = Record<string, Method>;

type Outcome = { result: unknown } | { error: RpcError };
/** `id` is the JSON text that the reply repeats. */
type Call = { request: unknown; id: string };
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
  const parsed = attempt(() => readCalls(body));
  if (parsed instanceof Refusal) return replyText('null', failure(CODES.parse, parsed.message));
  const { calls, isBatch } = parsed;
  if (calls.length === 0 || calls.length > CALLS_PER_BATCH_MAX)
    return replyText('null', failure(CODES.request, `A batch has from 1 to ${CALLS_PER_BATCH_MAX} calls.`));

  let bytes = 0;
  const answer = async (call: Call): Promise<string | null> => {
    const { id = null, method, params = [] } = membersOf(call.request);
    const isValid =
      typeof method === 'string' && Array.isArray(params) && (id === null || typeof id !== 'object');
    if (!isValid)
      return replyText('null', failure(CODES.request, 'A call needs a method, and its params as a list.'));
    if (method !== write) await beforeRead();
    const outcome =
      bytes > REPLY_BYTES_MAX && method !== write
        ? failure(CODES.limit, 'The replies to this batch are too large. Send fewer calls at once.')
        : await run(methods, method, params, logger);
    const text = replyText(call.id, outcome);
    bytes += text.length;
    return 'id' in membersOf(call.request) ? text : null;
  };
  // Writes start together and in order, so that they share a ledger entry. Reads take turns.
  const started = calls.map((call) => (membersOf(call.request).method === write ? answer(call) : null));
  const replies: string[] = [];
  for await (const reply of mapAhead(
    calls.entries(),
    READS_AT_ONCE,
    ([index, call]) => started[index] ?? answer(call),
  )) {
    if (reply !== null) replies.push(reply);
  }
  return isBatch && replies.length > 0 ? `[${replies.join(',')}]` : (replies[0] ?? null);
}

function readCalls(body: string): { calls: Call[]; isBatch: boolean } {
  // The size of the body is limit enough for the number of its values.
  const parsed = parseJson(body, 'The body', body.length + 1);
  const requests = [parsed].flat();
  const ids = requests.map((request) => membersOf(request).id ?? null);
  // A client matches replies by their ids, and parsing rounds a number of more than 53 bits.
  const isRounded = (id: unknown): boolean => typeof id === 'number' && !Number.isSafeInteger(id);
  const exact = ids.some(isRounded)
    ? [parseJsonKeeping(body, 'The body', { name: 'id', isAt: (path) => path.length <= 2 })].flat()
    : [];
  const calls = requests.map((request, index) => {
    const { id } = membersOf(exact[index]);
    return { request, id: id instanceof JsonSource ? id.text : JSON.stringify(ids[index]) };
  });
  return { calls, isBatch: Array.isArray(parsed) };
}

function membersOf(request: unknown): Record<string, unknown> {
  return (request ?? {}) as Record<string, unknown>;
}

function replyText(id: string, outcome: Outcome): string {
  return `{"jsonrpc":"2.0","id":${id},${JSON.stringify(outcome).slice(1)}`;
}

async function run(methods: Methods, method: string, params: unknown[], logger: Logger): Promise<Outcome> {
  const handle = Object.hasOwn(methods, method) ? methods[method] : undefined;
  if (!handle)
    return failure(
      CODES.method,
      `The method ${quote(method)} does not exist here. See docs/ledger.md for those that do.`,
    );
  try {
    return { result: (await handle(params)) ?? null };
  } catch (error) {
    if (error instanceof Refusal) return { error: errorOf(error) };
    logger.error({ err: error }, 'A JSON-RPC call failed');
    return failure(CODES.internal, "The call failed unexpectedly. The node's log has the cause.");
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

function failure(code: number, message: string): Outcome {
  return { error: { code, message } };
}
