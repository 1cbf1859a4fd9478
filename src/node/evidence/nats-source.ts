import { type AuditSource, type Manifest, manifest } from '../../audit/manifest.ts';
import { asBuffer, EMPTY, ZERO_HASH } from '../../base/bytes.ts';
import { asValue, attempt, Refusal } from '../../base/refusal.ts';
import { parseJson } from '../../base/text/json-shape.ts';
import type { Bus } from '../../bus/bus.ts';
import { archivedLog, fetchArchived } from '../../cluster/remote-archives.ts';
import { decodeJson } from '../../codec/codec.ts';
import { SIGNATURE_BYTES } from '../../formats/keys/identity.ts';
import { LEDGER } from '../../log/names.ts';
import { logsInNats, StreamLog } from '../../log/stream-log.ts';
import { eventCodecOf, kindOf, LOG_KINDS } from '../../projections/log-kinds.ts';
import { MovedAway, moveObstacle } from '../move/move-journal.ts';
import { readFounding } from '../start/environment.ts';

const CLAIMS_TIMEOUT_MS = 30_000;

/** The logs as NATS itself has them. It only reads, and needs no node unless entries are archived. */
export function natsSource(bus: Bus, warn: (problem: string) => void = () => {}): AuditSource {
  const log = (name: string): StreamLog =>
    archivedLog(bus, name, (from, count) => fetchArchived(bus, name, from, count));
  return {
    log,
    async manifest(challenge) {
      // Logs that have moved away are whole up to that moment. Logs that are still arriving are not.
      const obstacle = await moveObstacle(bus);
      if (obstacle instanceof MovedAway) warn(obstacle.message);
      else if (obstacle) throw obstacle;
      return withTrueEnds(bus, (await claimsOfNodes(bus, challenge)) ?? (await noClaims(bus, log(LEDGER))));
    },
  };
}

async function claimsOfNodes(bus: Bus, challenge = EMPTY): Promise<Manifest | null> {
  const reply = await bus.request(bus.subject('logs', 'any'), challenge, CLAIMS_TIMEOUT_MS).catch(asValue);
  const claims =
    reply instanceof Refusal
      ? reply
      : attempt(() => decodeJson(manifest, parseJson(asBuffer(reply.data), 'The reply'), 'logs'));
  return claims instanceof Refusal ? null : claims;
}

async function noClaims(bus: Bus, ledger: StreamLog): Promise<Manifest> {
  const founding = await readFounding(ledger, false);
  if (!founding || founding === 'empty')
    throw new Refusal(
      'not_found',
      `NATS holds no cluster named "${bus.cluster}". Check --nats-url and --cluster.`,
    );
  return {
    genesis: founding.genesis,
    takenAt: bus.clock.now(),
    ledgerSizeBefore: await ledger.end(),
    settled: false,
    ledger: { size: 0, head: ZERO_HASH, stateRoot: ZERO_HASH },
    logs: [],
    challenged: null,
    signature: Buffer.alloc(SIGNATURE_BYTES),
  };
}

/** No node gets to say where a log ends. Each is read before those that it rests on. */
async function withTrueEnds(bus: Bus, claims: Manifest): Promise<Manifest> {
  const rank = (name: string): number => -Object.keys(LOG_KINDS).indexOf(String(kindOf(name)?.name));
  const names = (await logsInNats(bus)).filter(eventCodecOf).sort((one, other) => rank(one) - rank(other));
  const logs: Manifest['logs'] = [];
  for (const name of names) {
    const messages = (await new StreamLog(bus, name).stream.state())?.lastSequence ?? null;
    logs.unshift({ name, messages, claim: claims.logs.find((log) => log.name === name)?.claim ?? null });
  }
  return { ...claims, logs };
}
