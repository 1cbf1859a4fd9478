import type { SkepNode } from '../../../node/skep-node.ts';
import type { KeyHolder } from '../../../node/vaults/key-check.ts';
import { S3Error } from '../http/errors.ts';
import type { S3Request } from '../http/request.ts';
import { parseSignature } from './signature.ts';
import { Signer } from './signer.ts';

/** Who signed a request, and what its body must still prove. */
export type Caller = KeyHolder & { signer: Signer; payloadHash: string };

/** Resolves once this node has read the whole ledger, so that a revoked key fails everywhere at once. */
export async function authenticate({ keyCheck }: SkepNode, request: S3Request): Promise<Caller> {
  const signature = parseSignature(request, Date.now());
  let signer: Signer | undefined;
  const holder = await keyCheck.admitClaim({
    accessKeyId: signature.accessKeyId,
    check(secret) {
      signer = new Signer(signature, secret);
      if (signer.hasSigned(request)) return null;
      const remedy =
        'Check the secret access key. A proxy must pass on the Host header, the path and the query unchanged.';
      return new S3Error('SignatureDoesNotMatch', `The signature is not that of this request. ${remedy}`);
    },
  });
  return { ...holder, signer: signer as Signer, payloadHash: signature.payloadHash };
}
