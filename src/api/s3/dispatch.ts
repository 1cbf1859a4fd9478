import type { SkepNode } from '../../node/skep-node.ts';
import { latestDirectory } from '../../node/vaults/vaults.ts';
import { LOG_KINDS } from '../../projections/log-kinds.ts';
import { authenticate } from './auth/authenticate.ts';
import { Call } from './call.ts';
import { S3Error } from './http/errors.ts';
import type { Answer, Reply } from './http/reply.ts';
import { S3Request } from './http/request.ts';
import { operationFor } from './operations/table.ts';

export async function dispatch(node: SkepNode, reply: Reply, domains: readonly string[]): Promise<Answer> {
  // Before the upgrade no access key exists, so this comes ahead of the signature.
  if (node.services.ledger.rulesVersion < LOG_KINDS.vaults.events.since)
    await latestDirectory(node.services, 'The S3 API');
  const request = new S3Request(reply.request, domains);
  const caller = await authenticate(node, request);
  const operation = operationFor(request);
  if (caller.key.readOnly && request.method !== 'GET' && request.method !== 'HEAD')
    throw new S3Error(
      'AccessDenied',
      `The access key ${caller.key.accessKeyId} may only read. Use one that may write.`,
    );
  return operation(new Call(node, request, reply, caller));
}
