import type { Logger } from 'pino';
import {
  defer,
  finalize,
  merge,
  type Observable,
  repeat,
  Subject,
  startWith,
  tap,
  throttleTime,
  timer,
} from 'rxjs';
import { hex } from '../../base/bytes.ts';
import { isRefusal } from '../../base/refusal.ts';
import type { Archives } from '../../cluster/archives.ts';
import type { Peers } from '../../cluster/peers.ts';
import type { Messenger } from '../../cluster/protocol/endpoint.ts';
import { NOTICES, VALIDATOR } from '../../cluster/protocol/endpoints.ts';
import { canStore } from '../../cluster/protocol/roles.ts';
import { type Heartbeat, heartbeat } from '../../cluster/protocol/sync.ts';
import { decode, encode } from '../../codec/codec.ts';
import type { LedgerEvent } from '../../events/ledger.ts';
import type { SigningKey } from '../../formats/keys/identity.ts';
import type { Ledger } from '../../projections/ledger/ledger.ts';
import type { Localstore } from '../../projections/localstore/localstore.ts';
import { checkPresence } from '../../rules/ledger/members.ts';
import { RULES_VERSION_NEWEST } from '../../rules/ledger/versions.ts';

export type PresenceDeps = {
  logger: Logger;
  messenger: Messenger;
  ledger: Ledger;
  localstore: Localstore;
  peers: Peers;
  nodeKey: SigningKey;
  archives: Archives;
  repairAfterMs: number;
};

/** Slower in a large cluster, so that no node hears more than 50 beats a second. */
function beatIntervalMs({ ledger }: PresenceDeps): number {
  return Math.max(1000, ledger.roster.current.length * 20);
}

/** Sends this node's heartbeats and hears everyone's. */
export function heartbeats(deps: PresenceDeps, backlog: () => number): Observable<unknown> {
  const {
    messenger: { bus, overlay, roles },
    ledger,
    localstore,
    peers,
  } = deps;
  const subject = bus.subject(NOTICES.heartbeat);
  const beat = (occasion: Heartbeat['occasion']): void => {
    const {
      reserveSize: reserve,
      totals: { unsynced },
    } = localstore;
    const rosterVersion = ledger.roster.version;
    bus.notify(
      subject,
      encode(heartbeat, {
        overlay,
        occasion,
        roles: [...roles],
        replayed: [...peers.replayed],
        rosterVersion,
        reserve,
        unsynced,
        backlog: backlog(),
        rulesVersion: ledger.rulesVersion > 1 ? RULES_VERSION_NEWEST : null,
      }),
    );
  };
  const newcomers = new Subject<void>();
  const hear = (body: Buffer): void => {
    try {
      const heard = decode(heartbeat, body, 'heartbeat');
      peers.hear(heard);
      if (heard.occasion === 'arrival' && !heard.overlay.equals(overlay)) newcomers.next();
    } catch (error) {
      if (!isRefusal(error)) throw error;
    }
  };
  return merge(
    bus.notices(subject).pipe(tap(hear)),
    bus.reconnects.pipe(
      startWith(null),
      tap(() => beat('arrival')),
    ),
    newcomers.pipe(
      throttleTime(100, undefined, { leading: true, trailing: true }),
      tap(() => beat('welcome')),
    ),
    defer(() => timer(beatIntervalMs(deps))).pipe(
      repeat(),
      tap(() => beat('tick')),
    ),
  ).pipe(finalize(() => beat('departure')));
}

/** Records in the ledger that this node is back or has drained, or that another has been silent too long. */
export async function reviewMembership(deps: PresenceDeps): Promise<void> {
  const { ledger, localstore, peers, messenger, nodeKey, logger } = deps;
  const { overlay } = peers;
  const observe = (event: LedgerEvent): Promise<unknown> => messenger.ask(VALIDATOR.observe, { event });
  const status = ledger.roster.find(overlay)?.status;
  if (status === 'absent') await observe({ type: 'MemberReturned', overlay });
  // The node's log shows receipts for all that it gave up, so its data folder may go once it has left.
  const holdsNothing = localstore.reserveSize === 0 && deps.archives.own.freezer.tableNames.length === 0;
  if (status === 'draining' && holdsNothing && canStore(messenger.roles))
    await observe({ type: 'MemberLeft', overlay });

  for (const other of peers.others) {
    if (peers.presenceOf(other.overlay).silentBeats * beatIntervalMs(deps) < deps.repairAfterMs) continue;
    const event = { type: 'MemberAbsent', overlay: other.overlay } as const;
    const state = { cluster: ledger.cluster, members: ledger.roster.all, entry: { signer: nodeKey.address } };
    if (checkPresence(state, event)) continue;
    await observe(event);
    logger.warn(`Member ${hex(other.overlay)} has been silent too long. Its chunks are copied to others.`);
  }
}
