import { EMPTY } from '../../base/bytes.ts';
import { collect } from '../../base/collections.ts';
import type { Value } from '../../codec/codec.ts';
import { decode, encode, uint } from '../../codec/codec.ts';
import { struct } from '../../codec/composite.ts';
import type { Attestation, LedgerEvent } from '../../events/ledger.ts';
import { isAttestation, ledgerEvent, partyOf } from '../../events/ledger.ts';
import type { KeyValueReader, RowChange } from '../../storage/key-value.ts';
import { keyOf, NUMBER_BYTES, numberBytes, readRow } from '../../storage/keys.ts';
import { LEDGER_SPACES } from './rows.ts';

// Where the anchors and the attestations stand in the ledger. States are pruned, and these rows are not.

/** A `LogAnchored` event, and its place. */
const anchorRecord = struct({ size: uint, ledgerIndex: uint, eventIndex: uint });
export type AnchorPlace = Value<typeof anchorRecord>;

export type Cosigned = LedgerEvent<'CheckpointCosigned'>;

const RECENT_PER_WITNESS = 16;

const anchorPrefix = (log: string): Buffer => keyOf(LEDGER_SPACES.anchor, Buffer.from(`${log}/`));
const partyPrefix = (party: Buffer): Buffer => keyOf(LEDGER_SPACES.attestation, party);

/** → the ledger's size after the last entry that held anything but attestations */
const NEWS_KEY = keyOf(LEDGER_SPACES.ledger, 2);

/**
 * Only anchors under version 2 are listed. No checkpoint before that was attested, and release 1 listed none.
 */
export function attestationRows(
  ledgerIndex: number,
  events: readonly LedgerEvent[],
  rulesVersion: number,
): RowChange[] {
  const rows = events.flatMap((event, eventIndex): RowChange[] => {
    if (isAttestation(event))
      return [
        {
          key: Buffer.concat([partyPrefix(partyOf(event)), numberBytes(event.size)]),
          value: encode(ledgerEvent, event),
        },
      ];
    if (event.type !== 'LogAnchored' || rulesVersion < 2) return [];
    const key = Buffer.concat([anchorPrefix(event.log), numberBytes(event.size), numberBytes(ledgerIndex)]);
    return [{ key, value: encode(anchorRecord, { size: event.size, ledgerIndex, eventIndex }) }];
  });
  return events.every(isAttestation)
    ? rows
    : [...rows, { key: NEWS_KEY, value: encode(uint, ledgerIndex + 1) }];
}

export class Attestations {
  constructor(private readonly store: KeyValueReader) {}

  /** The size of the checkpoint that covers all but attestations. Recording those calls for no new one. */
  newsSize(): Promise<number | null> {
    return readRow(this.store, NEWS_KEY, uint);
  }

  /** The first listed anchor that covers this entry of the log. */
  async anchorCovering(log: string, index: number): Promise<AnchorPlace | null> {
    const [row] = await collect(
      this.store.scan({ prefix: anchorPrefix(log), start: numberBytes(index + 1), limit: 1 }),
    );
    return row ? decode(anchorRecord, row.value, 'anchor') : null;
  }

  /** The party's attestation of the smallest checkpoint that has at least this size. */
  async firstFrom(party: Buffer, size: number): Promise<Attestation | null> {
    const [row] = await collect(
      this.store.scan({ prefix: partyPrefix(party), start: numberBytes(size), limit: 1 }),
    );
    return row ? (decode(ledgerEvent, row.value, 'attestation') as Attestation) : null;
  }

  async of(party: Buffer, size: number): Promise<Attestation | null> {
    const found = await this.firstFrom(party, size);
    return found?.size === size ? found : null;
  }

  /** The party's attestations, the latest first. */
  async *latest(party: Buffer, limit: number): AsyncGenerator<Attestation> {
    for await (const { value } of this.store.scan({ prefix: partyPrefix(party), reverse: true, limit }))
      yield decode(ledgerEvent, value, 'attestation') as Attestation;
  }

  /** The cosignatures on the latest checkpoint that `isEnough`, among each witness's last few. */
  async latestCosigned(
    witnesses: readonly Buffer[],
    isEnough: (cosigned: Cosigned[]) => boolean,
  ): Promise<Cosigned[] | null> {
    const recent = await Promise.all(
      witnesses.map((party) => collect(this.latest(party, RECENT_PER_WITNESS))),
    );
    for (const size of [...new Set(recent.flat().map((event) => event.size))].sort(
      (one, other) => other - one,
    )) {
      const found = await Promise.all(witnesses.map((party) => this.of(party, size)));
      const cosigned = found.filter((event) => event?.type === 'CheckpointCosigned');
      if (isEnough(cosigned)) return cosigned;
    }
    return null;
  }

  /** Everyone who has ever attested a checkpoint. */
  async *parties(): AsyncGenerator<Buffer> {
    for (let start = EMPTY; ; ) {
      const [row] = await collect(
        this.store.scan({ prefix: keyOf(LEDGER_SPACES.attestation), start, limit: 1 }),
      );
      if (!row) return;
      const party = row.key.subarray(1, -NUMBER_BYTES);
      yield party;
      start = Buffer.concat([party, Buffer.alloc(NUMBER_BYTES + 1, 0xff)]);
    }
  }
}
