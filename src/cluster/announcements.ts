import { EMPTY, hex } from '../base/bytes.ts';
import { collect, mapAhead } from '../base/collections.ts';
import { asValue, attempt, Refusal } from '../base/refusal.ts';
import { parseJson } from '../base/text/json-shape.ts';
import { VERSION } from '../base/version.ts';
import { askService } from '../bus/service.ts';
import { isCurrent } from '../rules/ledger/members.ts';
import type { Member } from '../rules/ledger/state.ts';
import { type Announcement, RULES_VERSION_NEWEST } from '../rules/ledger/versions.ts';
import type { Peers } from './peers.ts';
import type { Messenger } from './protocol/endpoint.ts';

/** Nodes that know only version 1 of the rules do not listen on this subject. */
export const VERSION_SUBJECT = 'version';
export const OWN_VERSIONS = { version: VERSION, rulesVersion: RULES_VERSION_NEWEST };

const ASKS_AT_ONCE = 64;
const TIMEOUT_MS = 2000;

/** Asks each current member for the newest rules that it knows. */
export function announcementsOf(
  {
    messenger: { bus },
    peers,
  }: {
    messenger: Messenger;
    peers: Peers;
  },
  members: readonly Member[],
): Promise<Announcement[]> {
  async function ask(overlay: Buffer): Promise<number | null> {
    if (overlay.equals(peers.overlay)) return RULES_VERSION_NEWEST;
    const body = await askService(bus, bus.subject(VERSION_SUBJECT, hex(overlay)), EMPTY, TIMEOUT_MS).catch(
      asValue,
    );
    if (body instanceof Refusal) return body.reason === 'no_responder' && peers.isLive(overlay) ? 1 : null;
    const { rulesVersion } = (attempt(() => parseJson(body, 'The reply')) ?? {}) as Partial<
      typeof OWN_VERSIONS
    >;
    return Number.isSafeInteger(rulesVersion) ? Number(rulesVersion) : 1;
  }
  return collect(
    mapAhead(members.filter(isCurrent), ASKS_AT_ONCE, async ({ overlay }) => ({
      overlay,
      rulesVersion: await ask(overlay),
    })),
  );
}
