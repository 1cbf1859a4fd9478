import type { Logger } from 'pino';
import { quote, Refusal } from '../../base/refusal.ts';
import type { LedgerFollower } from '../../cluster/logs.ts';
import type { Peers } from '../../cluster/peers.ts';
import type { Messenger } from '../../cluster/protocol/endpoint.ts';
import { VALIDATOR } from '../../cluster/protocol/endpoints.ts';
import type { Attestation } from '../../events/ledger.ts';
import type { SigningKey } from '../../formats/keys/identity.ts';
import { cosignatureBy } from '../../formats/transparency/cosignature.ts';
import type { PolicyWitness } from '../../formats/transparency/policy.ts';
import type { Checkpoint } from '../../formats/transparency/signed-note.ts';
import {
  formatCheckpoint,
  logSignerOf,
  NOTE_BYTES_MAX,
  parseSignatureLine,
} from '../../formats/transparency/signed-note.ts';
import { LEDGER } from '../../log/names.ts';
import type { Ledger } from '../../projections/ledger/ledger.ts';
import { attestedSizeOf } from '../../rules/ledger/attestations.ts';
import { askHistorian } from '../evidence/checkpoints.ts';
import type { OutsideParty } from './outside-party.ts';
import { badAnswer, Fork, post, requirePlausibleTime, unexpectedStatus } from './outside-party.ts';

export type WitnessDeps = {
  logger: Logger;
  ledger: Ledger;
  ledgerRunner: LedgerFollower;
  peers: Peers;
  messenger: Messenger;
  wallet: SigningKey;
};

/** Another node may move the witness on between two tries. */
const TRIES_MAX = 4;

const UNKNOWN_LOG = 'It may not know this log. Give its operator what "skep witness key" prints.';
const REMEDIES: Record<number, string> = {
  403: UNKNOWN_LOG,
  404: `${UNKNOWN_LOG} Or check its URL in the policy.`,
};

/** The witness has cosigned a later checkpoint of this ledger, and takes no earlier one. */
export class WitnessAhead extends Error {
  constructor(readonly size: number) {
    super(`The witness has seen ${size} entries`);
  }
}

/** Speaks C2SP's tlog-witness to one witness. */
export class Witness implements OutsideParty {
  readonly name: string;
  readonly id: Buffer;
  caveat: string | null = null;
  private readonly url: URL;
  /** The size of the latest checkpoint that it says it has cosigned. */
  private seenSize = 0;

  constructor(
    private readonly deps: WitnessDeps,
    private readonly witness: PolicyWitness & { url: string },
  ) {
    this.name = witness.name;
    this.id = witness.key.publicKey;
    this.url = new URL(witness.url);
    this.url.pathname = `${this.url.pathname.replace(/\/$/, '')}/add-checkpoint`;
  }

  async attest(checkpoint: Checkpoint, signal: AbortSignal): Promise<Attestation> {
    const cosignedSize = Math.max(this.seenSize, await attestedSizeOf(this.deps.ledger, this.id));
    let old = Math.min(checkpoint.size, cosignedSize);
    for (let tries = 0; tries < TRIES_MAX; tries++) {
      const body = await this.requestFrom(old, checkpoint);
      const answer = await post(
        this.url,
        { type: 'text/plain; charset=utf-8', body, bytesMax: NOTE_BYTES_MAX },
        signal,
      );
      if (answer.status === 200) return this.cosignatureIn(answer.body, checkpoint);
      if (answer.status === 422)
        throw new Fork(`the ledger does not extend the ${old} entries that it has seen`);
      if (answer.status !== 409)
        throw unexpectedStatus(answer, REMEDIES[answer.status] ?? 'Check its URL in the policy.');
      const told = /^(0|[1-9]\d{0,14})\n?$/.exec(answer.body.toString())?.[1];
      if (old === checkpoint.size && (told === undefined || Number(told) === old))
        throw new Fork(`it has seen another root for the first ${old} entries`);
      if (told === undefined) throw badAnswer('its conflict names no size');
      old = Number(told);
      if (old < cosignedSize) this.noteForgetting(cosignedSize, old);
      if (old > checkpoint.size) await this.rejectAhead(old);
    }
    throw new Refusal('unavailable', 'It keeps naming other sizes for the last checkpoint that it saw.');
  }

  private noteForgetting(cosignedSize: number, rememberedSize: number): void {
    const isNews = this.caveat === null;
    this.caveat = `It cosigned ${cosignedSize} entries and later knew of only ${rememberedSize}, so it could have cosigned another history. Tell its operator and your auditors.`;
    if (isNews) this.deps.logger.warn(`The witness ${quote(this.name)} has lost its records. ${this.caveat}`);
  }

  private async rejectAhead(size: number): Promise<never> {
    const { ledger, ledgerRunner } = this.deps;
    await ledgerRunner.sync();
    throw size > ledger.size
      ? new Fork(`it has seen ${size} entries, and the ledger has only ${ledger.size}`)
      : new WitnessAhead(size);
  }

  private async requestFrom(old: number, checkpoint: Checkpoint): Promise<Buffer> {
    const { size, genesis } = checkpoint;
    const { proof } =
      old === 0 || old === size
        ? { proof: [] }
        : await askHistorian(this.deps, VALIDATOR.consistency, { log: LEDGER, from: old, size });
    const note = formatCheckpoint({
      ...checkpoint,
      signatures: [logSignerOf(this.deps.wallet, genesis).sign(checkpoint)],
    });
    return Buffer.from([`old ${old}`, ...proof.map((hash) => hash.toString('base64')), '', note].join('\n'));
  }

  private cosignatureIn(body: Buffer, checkpoint: Checkpoint): Attestation {
    const lines = body.toString().split('\n');
    const signatures = lines.slice(0, -1).map(parseSignatureLine);
    if (lines.at(-1) !== '' || !signatures.every((line) => line !== null))
      throw badAnswer('it is no list of signature lines');
    const cosignature = cosignatureBy(this.witness.key, { ...checkpoint, signatures });
    if (!cosignature)
      throw badAnswer("it has no cosignature of this checkpoint by the policy's key. Check that key");
    requirePlausibleTime(cosignature.seconds * 1000, this.deps.messenger.bus.clock.now());
    this.seenSize = checkpoint.size;
    return { type: 'CheckpointCosigned', size: checkpoint.size, root: checkpoint.root, ...cosignature };
  }
}
