import type { Peers } from './peers.ts';
import { PUBLISHER } from './protocol/endpoints.ts';

/** Whether that member still runs the upload. One that has fallen silent does not. */
export async function isUploading(peers: Peers, node: Buffer, uploadId: Buffer): Promise<boolean> {
  if (!peers.isWorthAsking(node) || !peers.runs(node, 'publisher')) return false;
  return (await peers.ask(node, PUBLISHER.isUploading, { uploadId })).uploading;
}
