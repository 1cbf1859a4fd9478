import type { FastifyRequest } from 'fastify';
import { Refusal } from '../../base/refusal.ts';
import type { Protected, Publisher } from '../../formats/swarm/access/publishing.ts';
import { prepareProtection } from '../../formats/swarm/access/publishing.ts';
import { PAYLOAD_BYTES_MAX } from '../../formats/swarm/chunk.ts';
import type { FileRoot, FileWindow } from '../../formats/swarm/splitter.ts';
import type { SkepNode } from '../../node/skep-node.ts';
import { batchHeader, header, switchHeader } from '../http/requests.ts';
import { requireOwnBatch } from './batches.ts';
import { publisherKeyFor } from './caller-keys.ts';
import { fetcherFor } from './downloads.ts';
import { HISTORY_HEADER, historyHeader, withholdingAddresses } from './protected-reads.ts';
import { ensurePinned, type QuotaCheck, requireIssuable, type Terms } from './upload-terms.ts';

/** A new history is a table, the entry that leads to it, and a root. */
export const NEW_HISTORY_BYTES = 3 * PAYLOAD_BYTES_MAX;

/** Null for an upload without access control. A null `history` asks for a new one. */
export function protectionOf(request: FastifyRequest): { history: Buffer | null } | null {
  const history = historyHeader(request);
  // Bee would ignore the history, and so publish what its sender meant to protect.
  if (history && request.headers['swarm-act'] === undefined)
    throw new Refusal(
      'malformed',
      `The header ${HISTORY_HEADER} protects nothing by itself. Send "swarm-act: true" with it.`,
    );
  return switchHeader(request, 'swarm-act', false) ? { history } : null;
}

/** The caller as a publisher, whose histories and grantee lists this batch pays for. */
export function publisherFor(
  node: SkepNode,
  request: FastifyRequest,
  batchId: Buffer,
  { deferred, tag, isToPin }: Terms,
  checkQuota: QuotaCheck | null,
): Publisher {
  let bytes = 0;
  // A short request can rewrite a long table, so the quota must count what is stored.
  async function* counted(
    windows: AsyncGenerator<FileWindow, FileRoot>,
  ): AsyncGenerator<FileWindow, FileRoot> {
    for (let step = await windows.next(); ; step = await windows.next()) {
      if (step.done) return step.value;
      bytes += step.value.chunks.length * PAYLOAD_BYTES_MAX;
      checkQuota?.(bytes);
      yield step.value;
    }
  }
  return {
    key: publisherKeyFor(node, request),
    fetch: fetcherFor(node, request),
    now: () => node.services.messenger.bus.clock.now(),
    async store({ encrypt, build }) {
      const reference = await node.publish({
        kind: 'tree',
        batchId,
        encrypt,
        deferred,
        tag,
        isConcealed: true,
        redundancyLevel: 0,
        build: (save) => counted(build(save)),
      });
      if (isToPin) await ensurePinned(node, reference);
      return reference;
    },
  };
}

/** Stores the content with `publish`, and enciphers its reference under the history, or under a new one. */
export function uploadProtected(
  node: SkepNode,
  request: FastifyRequest,
  {
    history,
    batchId,
    historyBatch,
    terms,
  }: { history: Buffer | null; batchId: Buffer; historyBatch: Buffer; terms: Terms },
  publish: () => Promise<Buffer>,
): Promise<Protected> {
  return withholdingAddresses([batchId, historyBatch, history], async () => {
    // A history that will not do is refused before any content is stored.
    const protect = await prepareProtection(publisherFor(node, request, historyBatch, terms, null), history);
    const stored = await publish();
    // Pinned content could not be read once its history had lapsed.
    if (history && terms.isToPin) await ensurePinned(node, history);
    return protect(stored);
  });
}

/** A stamp pays for its own chunk alone, so the history of a stamped chunk needs a batch as well. */
export async function historyBatchOf(node: SkepNode, request: FastifyRequest): Promise<Buffer> {
  if (header(request, 'swarm-postage-batch-id') === undefined)
    throw new Refusal(
      'malformed',
      `A stamp cannot pay for a new access history. Add swarm-postage-batch-id, or ${HISTORY_HEADER}.`,
    );
  const batchId = batchHeader(request);
  await requireOwnBatch(node, request, batchId);
  await requireIssuable(node, batchId);
  return batchId;
}
