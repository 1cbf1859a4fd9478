import { asBuffer } from '../../base/bytes.ts';
import { asValue, Refusal } from '../../base/refusal.ts';
import type { Bus } from '../../bus/bus.ts';
import type { Value } from '../../codec/codec.ts';
import { decode, encode, text, uint } from '../../codec/codec.ts';
import { extensible, optional } from '../../codec/composite.ts';

// Only nodes that have outside parties listen here, so any node can ask without knowing which those are.

/** How long a receipt waits for outside parties. */
export const ATTESTATION_WAIT_MS = 5000;

const request = extensible({ size: uint });
/** `quorumSize` is the first checkpoint of at least that size which meets the node's policy. */
const outcome = extensible({ quorumSize: optional(uint), problem: optional(text(4096)) });
export type AttestationOutcome = Value<typeof outcome>;

const subjectOf = (bus: Bus): string => bus.subject('attest', 'any');

export function serveAttestations(bus: Bus, attest: (size: number) => Promise<AttestationOutcome>): void {
  const answer = async (body: Buffer): Promise<Buffer> =>
    encode(outcome, await attest(decode(request, body, 'request').size));
  bus.serve(subjectOf(bus), answer, { queue: 'attesters' });
}

/** Waits until the first `size` entries are attested, or says why not. Null if no node has outside parties. */
export async function requestAttestation(bus: Bus, size: number): Promise<AttestationOutcome | null> {
  const reply = await bus
    .request(subjectOf(bus), encode(request, { size }), ATTESTATION_WAIT_MS + 2000)
    .catch(asValue);
  if (!(reply instanceof Refusal)) return decode(outcome, asBuffer(reply.data), 'reply');
  return reply.reason === 'no_responder'
    ? null
    : { quorumSize: null, problem: 'The node that asks them did not answer.' };
}
