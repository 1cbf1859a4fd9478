import { filter, merge, Subject } from 'rxjs';
import { hex, mapKey } from '../base/bytes.ts';
import { Refusal } from '../base/refusal.ts';
import { senderDigest } from '../events/sync-statements.ts';
import { isSignedBy, type SigningKey } from '../formats/keys/identity.ts';
import type { Ledger } from '../projections/ledger/ledger.ts';
import type { Member } from '../rules/ledger/state.ts';
import type { Endpoint, Messenger } from './protocol/endpoint.ts';
import { ACTOR_NAMES, type ActorName } from './protocol/roles.ts';
import type { Heartbeat } from './protocol/sync.ts';

const SILENT_BEATS_MAX = 5;

type Presence = { last: Heartbeat | null; silentBeats: number };
export type Signed = { sender: Buffer; proof: Buffer };

/**
 * Who is alive, and how to ask them. Silence is counted in this node's own heartbeats as they come back
 * from NATS, so that a node that was paused or cut off blames nobody for it.
 */
export class Peers {
  /** Fires with a member's overlay when it comes alive or falls silent. */
  readonly changed = new Subject<Buffer>();
  /** Fires with a member's overlay when it has restarted or reconnected. */
  private readonly arrivals = new Subject<Buffer>();
  /** The shards' logs that this process has caught up with at least once. */
  readonly replayed = new Set<string>();
  private readonly presences = new Map<string, Presence>();

  constructor(
    private readonly messenger: Messenger,
    private readonly ledger: Ledger,
    private readonly key: SigningKey,
    private readonly followLedger: () => Promise<unknown>,
  ) {}

  get overlay(): Buffer {
    return this.messenger.overlay;
  }

  /** The current members, but for this node. */
  get others(): Member[] {
    return this.ledger.roster.current.filter(({ overlay }) => !overlay.equals(this.overlay));
  }

  isLive(overlay: Buffer): boolean {
    if (overlay.equals(this.overlay)) return true;
    const { last = null, silentBeats = 0 } = this.presences.get(mapKey(overlay)) ?? {};
    return last !== null && last.occasion !== 'departure' && silentBeats < SILENT_BEATS_MAX;
  }

  /** A member that has only just joined has not been heard yet, and is worth asking all the same. */
  isWorthAsking(overlay: Buffer): boolean {
    const { last, silentBeats } = this.presenceOf(overlay);
    return this.isLive(overlay) || (last === null && silentBeats < SILENT_BEATS_MAX);
  }

  /** A member that has not been heard yet is taken to run every actor. */
  rolesOf(overlay: Buffer): readonly ActorName[] {
    if (overlay.equals(this.overlay)) return this.messenger.roles;
    return this.presenceOf(overlay).last?.roles ?? ACTOR_NAMES;
  }

  runs(overlay: Buffer, actor: ActorName): boolean {
    return this.rolesOf(overlay).includes(actor);
  }

  hasReplayed(overlay: Buffer, log: string): boolean {
    if (overlay.equals(this.overlay)) return this.replayed.has(log);
    return this.presenceOf(overlay).last?.replayed.includes(log) ?? false;
  }

  presenceOf(overlay: Buffer): Readonly<Presence> {
    return this.presences.get(mapKey(overlay)) ?? { last: null, silentBeats: 0 };
  }

  hear(beat: Heartbeat): void {
    if (!beat.overlay.equals(this.overlay)) {
      // A member that does not know the rules in force has halted, so it must be given no work.
      if ((beat.rulesVersion ?? 1) < this.ledger.rulesVersion) return;
      if (beat.occasion === 'arrival') this.arrivals.next(beat.overlay);
      if (this.ledger.roster.find(beat.overlay)) this.update(beat.overlay, { last: beat, silentBeats: 0 });
      return;
    }
    if (beat.occasion !== 'tick') return;
    for (const { overlay } of this.others) {
      const { last, silentBeats } = this.presenceOf(overlay);
      this.update(overlay, { last, silentBeats: silentBeats + 1 });
    }
  }

  /** Gives up as soon as the member falls silent or starts over, rather than at the timeout. */
  ask<Request, Reply>(overlay: Buffer, endpoint: Endpoint<Request, Reply>, request: Request): Promise<Reply> {
    return new Promise((resolve, reject) => {
      const watching = merge(this.arrivals, this.changed.pipe(filter(() => !this.isLive(overlay))))
        .pipe(filter((member) => member.equals(overlay)))
        .subscribe(() =>
          reject(new Refusal('no_answer', `Member ${hex(overlay)} went away before it answered.`)),
        );
      this.messenger
        .ask(endpoint, request, overlay)
        .then(resolve, reject)
        .finally(() => watching.unsubscribe());
    });
  }

  signFor(recipient: Buffer, content: Buffer): Signed {
    return {
      sender: this.overlay,
      proof: this.key.sign(senderDigest(this.ledger.genesis, recipient, content)),
    };
  }

  /** The member that signed this request. */
  async senderOf({ sender, proof }: Signed, content: Buffer): Promise<Member> {
    if (!this.ledger.roster.find(sender)) await this.followLedger();
    const member = this.ledger.roster.find(sender);
    if (member && isSignedBy(member.signer, senderDigest(this.ledger.genesis, this.overlay, content), proof))
      return member;
    throw new Refusal('not_permitted', 'The request is not signed by a member of this cluster.');
  }

  private update(overlay: Buffer, presence: Presence): void {
    const standing = (): string => `${this.isLive(overlay)} ${this.isWorthAsking(overlay)}`;
    const before = standing();
    this.presences.set(mapKey(overlay), presence);
    if (standing() !== before) this.changed.next(overlay);
  }
}
