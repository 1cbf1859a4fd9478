import type { FastifyRequest } from 'fastify';
import { Refusal } from '../../base/refusal.ts';
import type { Publisher } from '../../formats/swarm/access/publishing.ts';
import { PAYLOAD_BYTES_MAX } from '../../formats/swarm/chunk.ts';
import type { FileRoot, FileWindow } from '../../formats/swarm/splitter.ts';
import type { SkepNode } from '../../node/skep-node.ts';
import { switchHeader } from '../http/requests.ts';
import { publisherKeyFor } from './caller-keys.ts';
import { fetcherFor } from './downloads.ts';
import { HISTORY_HEADER, historyHeader } from './protected-reads.ts';
import { ensurePinned, type QuotaCheck, type Terms } from './upload-terms.ts';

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
