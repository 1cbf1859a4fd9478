import { randomBytes } from 'node:crypto';
import { sha256, toBigInt } from '../../base/bytes.ts';
import type { Attestation } from '../../events/ledger.ts';
import { TOKEN_BYTES_MAX } from '../../events/ledger.ts';
import type { Checkpoint } from '../../formats/transparency/signed-note.ts';
import { textOf } from '../../formats/transparency/signed-note.ts';
import type { Authorities } from '../../formats/transparency/timestamp.ts';
import type { OutsideParty } from './outside-party.ts';
import { badAnswer, post, requirePlausibleTime, unexpectedStatus } from './outside-party.ts';

/** A status may come with some text, beside the token. */
const ANSWER_BYTES_MAX = TOKEN_BYTES_MAX + 4096;

/**
 * Speaks RFC 3161 to one authority. Without `authorities`, its certificate's issuer is left to the verifiers.
 */
export class TimestampAuthority implements OutsideParty {
  readonly name: string;
  readonly id: Buffer;

  constructor(
    private readonly clock: { now(): number },
    private readonly url: URL,
    private readonly authorities: Authorities | undefined,
  ) {
    this.name = url.origin;
    this.id = sha256(Buffer.from(url.origin + url.pathname));
  }

  async attest(checkpoint: Checkpoint, signal: AbortSignal): Promise<Attestation> {
    const { timestampRequest, tokenIn, verifyTimestamp } = await import(
      '../../formats/transparency/timestamp.ts'
    );
    const [text, nonce] = [Buffer.from(textOf(checkpoint)), toBigInt(randomBytes(8)) | 1n];
    const request = {
      type: 'application/timestamp-query',
      body: timestampRequest(text, nonce),
      bytesMax: ANSWER_BYTES_MAX,
    };
    const answer = await post(this.url, request, signal);
    if (answer.status !== 200) throw unexpectedStatus(answer, 'Check --timestamp-url.');
    const timestampToken = tokenIn(answer.body);
    if (timestampToken.length > TOKEN_BYTES_MAX)
      throw badAnswer(`its token has more than ${TOKEN_BYTES_MAX / 1024} KiB`);
    const stamp = await verifyTimestamp(timestampToken, text, this.authorities);
    if (stamp.nonce !== nonce) throw badAnswer('it answers another request');
    requirePlausibleTime(stamp.time, this.clock.now());
    return {
      type: 'CheckpointTimestamped',
      size: checkpoint.size,
      root: checkpoint.root,
      authority: this.id,
      timestampToken,
    };
  }
}
