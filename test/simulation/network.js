import { Refusal } from '../../dist/base/refusal.js';
import { ACTOR_NAMES } from '../../dist/cluster/protocol/roles.js';
import { decode, encode } from '../../dist/codec/codec.js';
import { forever } from './devices.js';

// What stands in for requests over NATS. Each reaches the real handler, through the endpoint's codecs.

const carried = (codec, value) => decode(codec, encode(codec, value), 'message');
const noAnswer = () => new Refusal('no_answer', 'The request got no answer.');

async function deliver(member, endpoint, request) {
  if (!member.services) throw new Refusal('no_responder', 'That member is down.');
  const handle = member.services.handlers.get(endpoint);
  const reply = await member.during(async () =>
    carried(endpoint.reply, await handle(carried(endpoint.request, request))),
  );
  return reply ?? Promise.reject(noAnswer());
}

/** One process's messenger, for its own actors, and its view of all members. */
export function networkOf(member, life, { overlay, ledger }) {
  const { world } = member;
  const memberAt = (wanted) =>
    world.members.find(({ nodeKey }) => nodeKey.address.equals(ledger.roster.find(wanted).signer));
  const heldUp = () => new Promise((resume) => world.heldUp.push(resume));

  async function exchange(target, endpoint, request) {
    if (life.befalls('late request')) {
      world.inBackground(heldUp().then(() => deliver(target, endpoint, request)));
      throw noAnswer();
    }
    if (life.befalls('slow request')) await heldUp();
    const reply = await deliver(target, endpoint, request);
    if (life.befalls('slow reply')) await heldUp();
    return life.befalls('lost reply') ? Promise.reject(noAnswer()) : reply;
  }

  /** A dead process neither sends nor hears anything. */
  const whileAlive = (send) =>
    life.hasEnded ? forever() : send().finally(() => (life.hasEnded ? forever() : null));

  const clock = {
    isCertain: true,
    steady: () => member.now(),
    now: () => Math.max(member.now(), ledger.time),
  };
  return {
    messenger: {
      overlay,
      bus: { clock, payloadBytesMax: 2 ** 20, notify() {}, subject() {} },
      answer: (endpoint, handler) => [endpoint, handler],
      ask: (endpoint, request) => whileAlive(() => deliver(member, endpoint, request)),
    },
    peers: {
      overlay,
      replayed: new Set(),
      hasReplayed: () => true,
      isLive: (other) => Boolean(memberAt(other)?.services),
      isWorthAsking: (other) =>
        other.equals(overlay) || (Boolean(memberAt(other)?.services) && !life.befalls('false suspicion')),
      runs: () => true,
      rolesOf: () => ACTOR_NAMES,
      ask: (other, endpoint, request) => whileAlive(() => exchange(memberAt(other), endpoint, request)),
    },
  };
}
