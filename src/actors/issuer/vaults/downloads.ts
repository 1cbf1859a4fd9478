import { mapKey } from '../../../base/bytes.ts';
import type { RequestOf } from '../../../cluster/protocol/endpoint.ts';
import type { VAULT_UPLOADS } from '../../../cluster/protocol/vaults.ts';
import { DOWNLOAD_NOTICE_MS } from '../../../cluster/protocol/vaults.ts';

const DOWNLOADS_MAX = 100_000;

/**
 * The versions that nodes are sending to clients, so that one which is replaced or removed meanwhile still arrives
 * whole. This only delays the freeing of chunks. If it is lost with its issuer, such a download may be cut off.
 */
export class Downloads {
  /** By download, the latest to be heard of last. */
  private readonly running = new Map<string, { version: string; until: number }>();

  note({ downloadId, versionId, isOver }: RequestOf<typeof VAULT_UPLOADS.download>): void {
    const [{ running }, now] = [this, performance.now()];
    running.delete(mapKey(downloadId));
    for (const [id, { until }] of running) {
      if (until > now && running.size < DOWNLOADS_MAX) break;
      running.delete(id);
    }
    if (!isOver)
      running.set(mapKey(downloadId), { version: mapKey(versionId), until: now + 3 * DOWNLOAD_NOTICE_MS });
  }

  /** Tests the versions that are being read now. */
  snapshot(): (versionId: Buffer) => boolean {
    const now = performance.now();
    const versions = new Set(
      [...this.running.values()].filter(({ until }) => until > now).map(({ version }) => version),
    );
    return (versionId) => versions.has(mapKey(versionId));
  }
}
