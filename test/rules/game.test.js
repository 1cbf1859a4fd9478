import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { judgeClaim } from '../../src/actors/validator/incentives/judge.ts';
import { ledgerEndpoints } from '../../src/actors/validator/ledger-commands.ts';
import { sampleAnswerOf } from '../../src/api/bee/sample-answer.ts';
import { ClaimCheck } from '../../src/audit/claim-check.ts';
import { Findings } from '../../src/audit/findings.ts';
import { SupplyCheck } from '../../src/audit/supply-check.ts';
import { keccak256, word } from '../../src/base/bytes.ts';
import { VALIDATOR } from '../../src/cluster/protocol/endpoints.ts';
import { encode } from '../../src/codec/codec.ts';
import { command as commandCodec } from '../../src/events/commands.ts';
import { CONTRACTS, TOKEN_SLOTS } from '../../src/formats/ethereum/contracts.ts';
import { proveSample, splitProof } from '../../src/formats/swarm/incentives/inclusion.ts';
import {
  challengeOf,
  commitmentOf,
  sampledWith,
  sampleHashOf,
  transformedAddressOf,
} from '../../src/formats/swarm/incentives/sample.ts';
import { parseBeeStamp } from '../../src/formats/swarm/stamp.ts';
import { checkOpening, checkWitnesses } from '../../src/rules/ledger/incentives/claims.ts';
import {
  candidatesOf,
  depthOf,
  isInNeighbourhood,
  winnerAmong,
} from '../../src/rules/ledger/incentives/draws.ts';
import {
  CHUNKS_LOST,
  latestRoundOf,
  NO_SAMPLE,
  stakeOf,
  tallyOf,
} from '../../src/rules/ledger/incentives/records.ts';
import { afterFreeze, openOffenceOf, STAKE_MIN } from '../../src/rules/ledger/incentives/stakes.ts';
import { Placement } from '../../src/rules/ledger/placement.ts';
import { hex, publicVectors, seededBytes, unhex } from '../support/data.js';
import { keyNamed, ledgerWorld, TOKEN, wallet } from '../support/ledger-world.js';

const vectors = publicVectors('bee-redistribution.json');
const ROUND_MS = 152_000;

function chunkOf(payload) {
  const body = { span: BigInt(payload.length), payload };
  return { ...body, address: transformedAddressOf(body, Buffer.alloc(0)) };
}
const sampleOf = (chunks, anchor) => chunks.reduce((sample, chunk) => sampledWith(sample, chunk, anchor), []);
const stored = Array.from({ length: 17 }, (_, number) => chunkOf(seededBytes(4096, `chunk ${number}`)));
const addresses = stored.map(({ address }) => address);

test.runIf(vectors)("the sample, its commitments and its proofs are Bee's", () => {
  const anchor = unhex(vectors.anchor1);
  const reserve = Array.from({ length: 200 }, (_, n) =>
    chunkOf(Buffer.from(Array.from({ length: 4096 - 20 * n }, (_, j) => (n + j) % 251))),
  );
  const sample = sampleOf(reserve, anchor);
  const pairs = (items) => items.map(({ address, transformedAddress }) => [address, transformedAddress]);
  expect(
    vectors.transformed.map(({ n }) => [
      hex(reserve[n].address),
      hex(transformedAddressOf(reserve[n], anchor)),
    ]),
  ).toEqual(pairs(vectors.transformed));
  expect(sample.map(({ address, transformed }) => [hex(address), hex(transformed)])).toEqual(
    pairs(vectors.sample),
  );
  const truth = sampleHashOf(sample);
  expect(hex(truth)).toBe(vectors.sampleHash);
  for (const { overlay, depth, nonce, commitment } of vectors.commitments)
    expect(hex(commitmentOf(unhex(overlay), depth, truth, unhex(nonce)))).toBe(commitment);
  const stampOf = (address) =>
    parseBeeStamp(unhex(vectors.sample.find((item) => item.address === hex(address)).stamp), address);
  for (const { anchor2, witnesses, segmentIndex, rchash } of vectors.claims) {
    const secondAnchor = unhex(anchor2);
    expect(challengeOf(secondAnchor)).toEqual({ positions: witnesses, segment: segmentIndex });
    expect(JSON.parse(sampleAnswerOf({ sample, stampOf }, { anchor, secondAnchor }))).toEqual(rchash);
    const proofs = proveSample(sample, anchor, secondAnchor).map((proof) =>
      splitProof(proof, anchor, secondAnchor),
    );
    const listed = reserve.map(({ address }) => address);
    expect(
      checkWitnesses(
        { anchor, secondAnchor, truth },
        listed,
        proofs.map(({ witness }) => witness),
      ),
    ).toBe(null);
  }
});

describe('a proof', () => {
  const [anchor, secondAnchor] = [seededBytes(32, 'first'), seededBytes(32, 'second')];
  const sample = sampleOf(stored, anchor);
  const split = (items) =>
    proveSample(items, anchor, secondAnchor).map((proof) => splitProof(proof, anchor, secondAnchor));
  const proofs = split(sample);
  const witnesses = proofs.map(({ witness }) => witness);
  const judge = (given, { items = sample, listed = addresses } = {}) =>
    checkWitnesses({ anchor, secondAnchor, truth: sampleHashOf(items) }, listed, given)?.message ?? 'holds';

  test('fails if any one of its hashes is changed, or its opening', () => {
    const flipped = (bytes) => Buffer.from(bytes.map((byte, index) => byte ^ Number(index === 7)));
    expect(judge(witnesses)).toBe('holds');
    for (const [index, { witness, opening }] of proofs.entries()) {
      for (const [name, value] of Object.entries(witness)) {
        const changes = Array.isArray(value)
          ? [value.slice(1), ...value.map((node, height) => value.with(height, flipped(node)))]
          : [name === 'span' ? value + 1n : flipped(value)];
        for (const changed of changes)
          expect(judge(witnesses.with(index, { ...witness, [name]: changed })), name).not.toBe('holds');
      }
      expect(
        [opening, flipped(opening), undefined].map((given) => checkOpening(anchor, witness, given)?.reason),
      ).toEqual([undefined, 'bad_proof', 'bad_proof']);
    }
  });

  test('needs three listed chunks, in the order of the sample', () => {
    const reversed = sample.toReversed();
    expect([
      judge(witnesses.slice(1)),
      judge(witnesses, { listed: [] }),
      judge(
        split(reversed).map(({ witness }) => witness),
        { items: reversed },
      ),
    ]).toEqual(
      ['3 chunks', "not on the round's list", 'not in order'].map((text) => expect.stringContaining(text)),
    );
  });

  test('has no segment of its chunks in the form that the ledger keeps', () => {
    const kept = encode(commandCodec, { type: 'ClaimRound', round: 1, witnesses });
    const segments = stored.flatMap(({ payload }) =>
      Array.from({ length: 128 }, (_, n) => payload.subarray(32 * n, 32 * n + 8)),
    );
    expect(
      segments.filter((segment) => Buffer.concat(proofs.map(({ opening }) => opening)).includes(segment)),
    ).toHaveLength(6);
    expect(segments.filter((segment) => kept.includes(segment))).toEqual([]);
  });
});

/** Staked members in round 1, and each step of a round as they would take it. */
async function game(options) {
  const ledger = await ledgerWorld(options);
  const { world, entry, members, send } = ledger;
  const batch = { type: 'CreateBatch', owner: wallet.address, depth: 17, immutable: true, label: '' };
  await send(wallet, { ...batch, salt: word(1), amountPerChunk: 100_000n });
  await send(wallet, { ...batch, salt: word(2), amountPerChunk: 50n });
  for (const { overlay } of members) await send(wallet, { type: 'DepositStake', overlay, amount: TOKEN });
  entry.time = ROUND_MS;
  const nonceOf = ({ overlay }, use) => keccak256(overlay, word(use));
  const latest = () => latestRoundOf(world);
  const steps = {
    enter: (member, round = 1) =>
      send(member, {
        type: 'EnterRound',
        round,
        commitment: commitmentOf(member.overlay, 0, NO_SAMPLE, nonceOf(member, 0)),
      }),
    draw: (member, nonce = nonceOf(member, 0)) => send(member, { type: 'RevealDraw', round: 1, nonce }),
    list: (member, chunks = addresses) => send(member, { type: 'ListChunks', round: 1, chunks }),
    commit: (member, sample) =>
      send(member, {
        type: 'CommitSample',
        round: 1,
        commitment: commitmentOf(member.overlay, 0, sample, nonceOf(member, 1)),
        sealedSample: word(0),
      }),
    reveal: (member, sample) =>
      send(member, { type: 'RevealSample', round: 1, sample, nonce: nonceOf(member, 1) }),
    end: async (phase, afterMs = 38_001) => {
      entry.time += afterMs;
      return send(wallet, { type: 'EndPhase', round: 1, phase });
    },
    async claim(change = (witnesses) => witnesses) {
      const { anchor, secondAnchor, due } = await latest();
      const witnesses = proveSample(sampleOf(stored, anchor), anchor, secondAnchor).map(
        (proof) => splitProof(proof, anchor, secondAnchor).witness,
      );
      return send(
        members.find(({ overlay }) => overlay.equals(due[0])),
        { type: 'ClaimRound', round: 1, witnesses: change(witnesses) },
      );
    },
  };
  async function all(...phases) {
    for (const phase of phases)
      for (const member of members) expect(await steps[phase](member)).toBeInstanceOf(Array);
  }
  const trueSample = async () => sampleHashOf(sampleOf(stored, (await latest()).anchor));
  /** Null stands for the true sample. */
  async function untilClaim(...samples) {
    await all('enter', 'draw', 'list');
    const truth = await trueSample();
    for (const step of [steps.commit, steps.reveal])
      for (const [number, member] of members.entries()) await step(member, samples[number] ?? truth);
  }
  const standings = async () =>
    (await Promise.all(members.map(({ overlay }) => stakeOf(world, overlay)))).map(
      ({ frozenFor, lastProvedRound }) => frozenFor ?? (lastProvedRound ? 'proved' : 'nothing'),
    );
  return { ...ledger, ...steps, all, latest, trueSample, untilClaim, standings };
}

describe('a round', () => {
  test.each([
    [[null], ['proved']],
    [
      [null, null, null],
      ['proved', 'proved', 'proved'],
    ],
    [
      [null, word(5), null],
      ['proved', 'disagreed', 'proved'],
    ],
    [
      [CHUNKS_LOST, CHUNKS_LOST, null],
      ['lost_chunks', 'lost_chunks', 'proved'],
    ],
    [
      [null, NO_SAMPLE, NO_SAMPLE],
      ['proved', 'nothing', 'nothing'],
    ],
  ])(
    'with the samples of case %# pays the pot, and freezes only those who failed',
    async (samples, expected) => {
      const { untilClaim, claim, standings, balanceOf, world, send } = await game({
        memberCount: samples.length,
      });
      await untilClaim(...samples);
      const before = await balanceOf(wallet.address);
      await claim();
      expect(await standings()).toEqual(expected);
      // One batch has paid for 152 blocks. The other ran out after 5, and nobody has recorded that yet.
      expect((await balanceOf(wallet.address)) - before).toBe((1520n + 50n) << 17n);
      await world.observe({ type: 'BatchExpired', batchId: keccak256(word(wallet.address), word(2)) });
      expect([(await world.pricing()).pot, await balanceOf('postage')]).toEqual([
        0n,
        (100_000n - 1520n) << 17n,
      ]);
      expect(await send(wallet, { type: 'EndPhase', round: 1, phase: 'claim' })).toBe('step_late');
    },
  );

  test('refuses a step that is early, late, repeated, mismatched or forged, by name', async () => {
    const { members, entry, enter, draw, list, commit, reveal, claim, end, trueSample, latest } = await game({
      memberCount: 2,
    });
    const [one, other] = members;
    expect([
      await enter(one, 0),
      await enter(one, 2),
      await enter({ address: wallet.address, overlay: word(0) }),
    ]).toEqual(['not_staked', 'step_early', 'not_playing']);
    await enter(one);
    expect([await enter(one), await draw(one), await end('enter', 38_000)]).toEqual([
      'step_repeated',
      'step_early',
      'step_early',
    ]);
    await enter(other);
    expect([await enter(one), await draw(one, word(1)), await draw(wallet, word(1))]).toEqual([
      'step_late',
      'reveal_mismatch',
      'not_playing',
    ]);
    for (const member of members) await draw(member);
    expect(await list(one, [addresses[0], addresses[0]])).toBe('malformed');
    for (const member of members) await list(member);
    const sample = await trueSample();
    for (const member of members) await commit(member, sample);
    expect(await reveal(one, word(1))).toBe('reveal_mismatch');
    for (const member of members) await reveal(member, sample);
    expect(await claim((witnesses) => witnesses.toReversed())).toBe('bad_proof');
    const { due } = await latest();
    entry.signer = members.find(({ overlay }) => overlay.equals(due[0])).address;
    expect(await claim()).toBe('not_permitted');
  });

  test('freezes a member that withholds a reveal, and its stake stays for eight rounds', async () => {
    const { members, entry, send, all, draw, end, standings } = await game();
    await all('enter');
    const withdraw = () => send(wallet, { type: 'WithdrawStake', overlay: members[2].overlay, amount: null });
    expect(await withdraw()).toBe('stake_in_play');
    for (const member of members.slice(0, 2)) await draw(member);
    await end('draw');
    expect([await standings(), await draw(members[2])]).toEqual([
      ['nothing', 'nothing', 'withheld'],
      'step_late',
    ]);
    entry.time = 10 * ROUND_MS - 1;
    expect(await withdraw()).toBe('stake_frozen');
    entry.time++;
    expect(await withdraw()).toMatchObject([{ amount: TOKEN }, { type: 'StakeChanged', amount: 0n }]);
  });

  test('freezes nobody for an outage, a departure or a sample that is never proved', async () => {
    const [outage, departure, unproved] = [
      await game({ memberCount: 2 }),
      await game({ memberCount: 2 }),
      await game(),
    ];
    await outage.all('enter');
    await outage.end('draw');
    await departure.all('enter');
    await departure.draw(departure.members[0]);
    await departure.send(wallet, { type: 'Drain', overlay: departure.members[1].overlay });
    await departure.end('draw');
    await unproved.untilClaim(word(5), word(5), null);
    expect(await unproved.claim()).toBe('bad_proof');
    await unproved.end('claim');
    for (const { standings } of [outage, departure, unproved])
      expect(new Set(await standings())).toEqual(new Set(['nothing']));
  });

  test('draws nothing from one of two stakes alone, and waits with too few chunks', async () => {
    const [alone, small] = [await game({ memberCount: 2 }), await game({ memberCount: 1 })];
    await alone.enter(alone.members[0]);
    await alone.end('enter');
    await small.all('enter', 'draw');
    await small.list(small.members[0], addresses.slice(0, 15));
    expect([(await alone.latest()).outcome, (await small.latest()).outcome]).toEqual([
      'too_few_players',
      'too_few_chunks',
    ]);
  });

  test("that gets no list does not fall back on an earlier round's", async () => {
    const { world, all, end, latest } = await game({ memberCount: 1 });
    await all('enter', 'draw');
    await world.evolve({ type: 'ChunksListed', overlay: (await latest()).due[0], chunks: addresses });
    await world.evolve({ type: 'PhaseBegan', round: 1, phase: 'list', deadline: 0, due: [] });
    await end('list');
    expect((await latest()).outcome).toBe('too_few_players');
  });

  test('keeps a chunk that one of three leaves out, and drops one that only one names', async () => {
    const { world, members, all, list } = await game();
    await all('enter', 'draw');
    await list(members[0], [word(9), ...addresses.slice(1)]);
    for (const member of members.slice(1)) await list(member);
    expect(
      candidatesOf(await tallyOf(world))
        .map(hex)
        .sort(),
    ).toEqual(addresses.map(hex).sort());
  });
});

test('a stake has one owner and a least amount', async () => {
  const { members, send, balanceOf } = await ledgerWorld();
  const [{ overlay }, owner] = [members[0], keyNamed('owner')];
  await send(wallet, { type: 'Transfer', token: 'token', to: owner.address, amount: TOKEN });
  const deposit = (sender, amount, to = overlay) =>
    send(sender, { type: 'DepositStake', overlay: to, amount });
  const withdraw = (sender, amount) => send(sender, { type: 'WithdrawStake', overlay, amount });
  expect([
    await deposit(owner, STAKE_MIN - 1n),
    await deposit(owner, TOKEN + 1n),
    await deposit(owner, TOKEN, word(1)),
    await withdraw(owner, null),
  ]).toEqual(['insufficient_amount', 'out_of_funds', 'not_found', 'not_staked']);
  await deposit(owner, TOKEN);
  expect([
    await deposit(wallet, TOKEN),
    await withdraw(members[0], null),
    await withdraw(owner, TOKEN - 1n),
    await withdraw(owner, TOKEN + 1n),
  ]).toEqual(['not_permitted', 'not_permitted', 'invalid_amount', 'invalid_amount']);
  await withdraw(wallet, TOKEN - STAKE_MIN);
  expect([await balanceOf(owner.address), await balanceOf('staking')]).toEqual([
    TOKEN - STAKE_MIN,
    STAKE_MIN,
  ]);
});

test('the winner is drawn by stake among those who revealed the most common sample', () => {
  const entrants = [
    [1n, 1],
    [3n, 1],
    [100n, 2],
  ].map(([stake, sample], overlay) => ({ overlay, stake, sample: word(sample) }));
  const wins = [0, 0, 0];
  for (let draw = 0; draw < 2000; draw++) wins[winnerAmong(entrants, word(draw)).overlay]++;
  expect([wins[0] / 2000, wins[1] / 2000, wins[2]]).toEqual([
    expect.closeTo(0.25, 1),
    expect.closeTo(0.75, 1),
    0,
  ]);
});

test('all addresses of a neighbourhood have the same replicas', () => {
  fc.assert(
    fc.property(
      fc.integer({ min: 1, max: 12 }),
      fc.integer({ min: 1, max: 4 }),
      fc.nat(),
      (count, replicas, seed) => {
        const members = Array.from({ length: count }, (_, n) => ({
          overlay: seededBytes(32, `${seed} ${n}`),
          status: 'active',
          light: false,
        }));
        const placement = new Placement(members, replicas);
        const [anchor, address, depth] = [
          seededBytes(32, `anchor ${seed}`),
          seededBytes(32, `address ${seed}`),
          depthOf(placement),
        ];
        const mask = depth === 0 ? 0 : -1 << (32 - depth);
        address.writeInt32BE((anchor.readInt32BE(0) & mask) | (address.readInt32BE(0) & ~mask));
        expect(isInNeighbourhood({ anchor, depth }, address)).toBe(true);
        expect(new Set(placement.replicasOf(address))).toEqual(new Set(placement.replicasOf(anchor)));
      },
    ),
  );
});

test('a missed reveal hides no failed sample, and a proof clears both', () => {
  const failed = { frozenUntil: 20, frozenFor: 'lost_chunks', lastFrozenRound: 5, lastProvedRound: 4 };
  const missed = (stake) => ({
    ...stake,
    ...afterFreeze(stake, { round: 9, offence: 'withheld', until: 18 }),
  });
  const cleared = { ...failed, lastProvedRound: 8 };
  expect([missed(failed), cleared, missed(cleared)].map(openOffenceOf)).toEqual([
    'lost_chunks',
    null,
    'withheld',
  ]);
  expect(missed(failed).frozenUntil).toBe(20);
});

describe('a claim whose hashes hold, from a member without the bytes', () => {
  /** It has kept each chunk's tree of hashes, and makes the transformed addresses from other bytes. */
  async function forge() {
    const played = await game({ memberCount: 1 });
    const { members, all, latest, commit, reveal, send } = played;
    await all('enter', 'draw', 'list');
    const { anchor } = await latest();
    const madeUp = sampleOf(
      stored.map((chunk) => ({ ...chunk, payload: chunk.address })),
      anchor,
    );
    for (const step of [commit, reveal]) await step(members[0], sampleHashOf(madeUp));
    const { secondAnchor } = await latest();
    const split = (sample) =>
      proveSample(sample, anchor, secondAnchor).map((proof) => splitProof(proof, anchor, secondAnchor));
    const real = split(madeUp.map((item) => ({ ...item, payload: payloadAt(item.address) })));
    const witnesses = split(madeUp).map(({ witness }, index) => ({
      ...witness,
      pair: real[index].witness.pair,
      path: real[index].witness.path,
    }));
    const cause = { type: 'Skep', command: { type: 'ClaimRound', round: 1, witnesses } };
    const event = { type: 'CommandApplied', cause, effects: await send(members[0], cause.command) };
    return { ...played, event, openings: real.map(({ opening }) => opening) };
  }
  const payloadAt = (address) => stored.find((chunk) => chunk.address.equals(address)).payload;

  test('is refused by the judge, and as a plain command', async () => {
    const { event, openings } = await forge();
    const deps = {
      ledgerRunner: { submit: (propose) => propose({ decide: async () => event }) },
      messenger: { answer: (endpoint, handler) => [endpoint, handler] },
    };
    const plain = new Map(ledgerEndpoints(deps, () => {})).get(VALIDATOR.command);
    await expect(judgeClaim(deps, { signed: event.cause, openings })).rejects.toThrow(
      'do not give its two hashes',
    );
    await expect(plain({ signed: event.cause })).rejects.toThrow('needs the bytes');
  });

  test('is found by an audit that reads the chunks, which names who appended it', async () => {
    const { world, members, event } = await forge();
    const chunksOf = async (_, wanted) =>
      wanted.map((address) => ({ type: 'Found', payload: payloadAt(address) }));
    const auditor = {
      findings: new Findings(),
      manifest: { takenAt: 0 },
      options: { bytes: true },
      source: { chunksOf },
    };
    const check = new ClaimCheck(auditor, {
      cluster: world.cluster,
      read: world.read.bind(world),
      roster: { current: members },
    });
    check.note({ index: 7, signer: members[0].address }, [event]);
    expect(await check.conclude()).toMatchObject({ claims: 1, openings: 3 });
    expect(auditor.findings.all).toMatchObject(
      Array(3).fill({
        index: 7,
        signer: `0x${hex(members[0].address)}`,
        problem: expect.stringContaining('forged'),
      }),
    );
  });
});

test.each([
  [null, []],
  [wallet.address, ['All balances']],
  [CONTRACTS.postage, ['All balances', 'The batches and the pot']],
  [CONTRACTS.staking, ['All balances', 'The stakes']],
])("the audit's sums find a token that came from nowhere, case %#", async (holder, expected) => {
  const { world, balanceOf, untilClaim, claim } = await game({ memberCount: 1 });
  await untilClaim(null);
  await claim();
  if (holder)
    await world.trie.write(CONTRACTS.token, TOKEN_SLOTS.balance(holder), (await balanceOf(holder)) + 1n);
  const batches = await Promise.all(
    [1, 2].map((salt) => world.batch(keccak256(word(wallet.address), word(salt)))),
  );
  const holders = [wallet.address, CONTRACTS.postage, CONTRACTS.staking].map((account) => ({
    key: Buffer.concat([Buffer.of(0), account]),
  }));
  const ledger = {
    read: world.read.bind(world),
    pricing: await world.pricing(),
    batches: () => batches,
    roster: { all: world.members },
    rulesVersion: 2,
  };
  const { problems } = await new SupplyCheck({ scan: () => holders }, ledger).conclude();
  expect(problems.map((problem) => problem.split(' come to')[0])).toEqual(expected);
});
