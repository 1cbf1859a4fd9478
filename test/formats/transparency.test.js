import { describe, expect, test } from 'vitest';
import { attempt, Refusal } from '../../src/base/refusal.ts';
import { cosignatureBy } from '../../src/formats/transparency/cosignature.ts';
import { completionOf, parsePolicy } from '../../src/formats/transparency/policy.ts';
import {
  formatVerifierKey,
  parseCheckpoint,
  parseVerifierKey,
  textOf,
} from '../../src/formats/transparency/signed-note.ts';
import { parseTilePath, sizeNeededFor } from '../../src/formats/transparency/tiles.ts';
import {
  parseAuthorities,
  timestampRequest,
  tokenIn,
  verifyTimestamp,
} from '../../src/formats/transparency/timestamp.ts';
import { mutations, seededBytes } from '../support/data.js';
import { cosigningKey, startAuthority, startWitness } from '../support/outside-parties.js';

const keyOf = (name) => cosigningKey(`${name}.example`, seededBytes(32, name)).verifierKey;
const LOG_KEY = formatVerifierKey({ name: 'log.example', kind: 1, publicKey: seededBytes(32, 'log') });
const POLICY = `# Two of ours, and one of theirs.
log ${LOG_KEY}

${['a', 'b', 'c', 'x', 'y'].map((name) => `witness ${name} ${keyOf(name)}`).join('\n')}
\tgroup ours  2 a b c
group theirs any x y
group both all ours theirs
quorum both
`;

describe('a policy', () => {
  test('is met when its last needed witness has signed', () => {
    const { quorum } = parsePolicy(POLICY);
    const completion = (times) => completionOf(quorum, ({ name }) => times[name] ?? null);
    expect(
      [
        { a: 5, b: 1, c: 9, y: 3 },
        { a: 1, c: 2, x: 8, y: 7 },
        { a: 1, x: 1, y: 1 },
        { a: 1, b: 1, c: 1 },
      ].map(completion),
    ).toEqual([5, 7, null, null]);
  });

  test('reads alike with a byte-order mark, CRLF and no last newline', () => {
    expect(parsePolicy(`\ufeff${POLICY.trimEnd().replaceAll('\n', '\r\n')}`)).toEqual(parsePolicy(POLICY));
  });

  test.each([
    ['ours  2', 'ours 4', 'line 9: "4" is no threshold'],
    ['ours  2', 'ours 0', 'line 9: "0" is no threshold'],
    ['any x y', 'any x a', 'line 10: "a" is in a group already'],
    ['any x y', 'any x x', 'line 10: "x" is in a group already'],
    ['any x y', 'any x both', 'line 10: no earlier line defines "both"'],
    ['any x y', 'any x none', 'line 10: no earlier line defines "none"'],
    ['witness b', 'witness a', 'line 5: the name "a" is taken'],
    ['witness b', 'witness none', 'line 5: the name "none" is taken'],
    [
      keyOf('b'),
      cosigningKey('renamed.example', seededBytes(32, 'a')).verifierKey,
      'line 5: an earlier line has the same key',
    ],
    [keyOf('b'), LOG_KEY, 'line 5: the key has the signature type 1'],
    [LOG_KEY, keyOf('z'), 'line 2: the key has the signature type 4'],
    ['witness c ', 'witness\u00a0c ', 'no-break space'],
    ['quorum both', 'quorum both\nquorum none', 'line 13: it is a second quorum'],
    ['quorum both', 'Quorum both', 'line 12: "Quorum" is unknown'],
    ['quorum both', '', 'has no quorum'],
  ])('is refused with its line if %j becomes %j', (part, changed, message) => {
    expect(() => parsePolicy(POLICY.replace(part, changed))).toThrow(message);
  });

  test('takes 32 witnesses and no more', () => {
    const policyOf = (count) =>
      `${Array.from({ length: count }, (_, n) => `witness w${n} ${keyOf(`w${n}`)}`).join('\n')}\nquorum w0`;
    expect(parsePolicy(policyOf(32)).witnesses).toHaveLength(32);
    expect(() => parsePolicy(policyOf(33))).toThrow('at most 32 witnesses');
  });

  test('that is mutated is refused or read, and never throws anything else', () => {
    const outcomes = [...mutations(Buffer.from(POLICY), 500, 'policy')].map((text) =>
      attempt(() => parsePolicy(String(text))),
    );
    expect(outcomes.filter((outcome) => outcome instanceof Refusal).length).toBeGreaterThan(400);
  });
});

test('no mutation of a cosigned checkpoint gives another time or another checkpoint', async () => {
  const witness = await startWitness('one');
  const text = textOf({ genesis: seededBytes(32, 'genesis'), size: 12, root: seededBytes(32, 'root') });
  const read = (note) => {
    const checkpoint = attempt(() => parseCheckpoint(String(note)));
    const cosignature =
      checkpoint instanceof Refusal ? null : cosignatureBy(parseVerifierKey(witness.verifierKey), checkpoint);
    return cosignature && `${cosignature.seconds} ${textOf(checkpoint)}`;
  };
  const note = `${text}\n${witness.cosign(text, 1_700_000_000_000)}`;
  const results = [note, ...mutations(Buffer.from(note), 400, 'cosigned')].map(read);
  expect(new Set(results)).toEqual(new Set([`1700000000 ${text}`, null]));
});

describe('a time stamp', () => {
  const data = Buffer.from('a checkpoint');
  const stampedBy = (authority, changes) => authority.stamp(timestampRequest(data, 99n), changes);

  test('that is mutated is refused, or still says the same', async () => {
    const authority = await startAuthority();
    const [answer, authorities] = [await stampedBy(authority), parseAuthorities(authority.pem)];
    const read = async (bytes) => verifyTimestamp(tokenIn(bytes), data, authorities);
    const honest = await read(answer);
    expect(honest).toMatchObject({ authority: 'Test Authority', nonce: 99n });
    let refused = 0;
    for (const mutated of mutations(answer, 300, 'time stamp')) {
      const outcome = await read(mutated).catch((error) => error);
      if (outcome instanceof Refusal) refused++;
      else expect(outcome).toEqual(honest);
    }
    expect(refused).toBeGreaterThan(250);
  });

  test("needs a certificate for time stamping that was valid at its time, and under the verifier's CA", async () => {
    const [authority, other, webServer] = await Promise.all([
      startAuthority(),
      startAuthority(),
      startAuthority({ purpose: '1.3.6.1.5.5.7.3.1' }),
    ]);
    const verify = async (by, ca, changes) =>
      verifyTimestamp(tokenIn(await stampedBy(by, changes)), data, ca && parseAuthorities(ca.pem));
    await expect(verify(webServer, webServer)).rejects.toThrow('not for time stamping');
    await expect(verify(authority, other)).rejects.toThrow('does not lead to the CA');
    await expect(verify(authority, { pem: other.ownDer })).rejects.toThrow('does not lead to the CA');
    await expect(verify(authority, { pem: authority.ownDer })).resolves.toMatchObject({ nonce: 99n });
    await expect(verify(authority, undefined, { genTime: new Date('2019-01-01') })).rejects.toThrow(
      'not valid at that time',
    );
    await expect(verify(authority, { pem: other.pem + authority.pem })).resolves.toMatchObject({
      nonce: 99n,
    });
  });

  test('has its CA read from DER, and from PEM however that was saved', async () => {
    const { der, pem } = await startAuthority();
    const forms = [der, pem, Buffer.from(`\ufeffsubject=Root\r\n${pem.replaceAll('\n', '\r\n')}`, 'utf16le')];
    expect(forms.map((form) => Buffer.from(parseAuthorities(form)[0].toSchema().toBER()))).toEqual([
      der,
      der,
      der,
    ]);
    expect(() => parseAuthorities('no certificate')).toThrow('holds no certificate');
    expect(() => parseAuthorities(pem.replace(/\n.{64}/, ''))).toThrow('damaged in certificate 1');
  });
});

test("a tile's name says which hashes it holds", () => {
  expect(parseTilePath('1/x001/x234/067.p/17')).toEqual({ level: 1, first: 1_234_067 * 256, width: 17 });
  const needed = ['0/273.p/112', '1/001.p/17', '2/000.p/1', 'entries/272'].map((path) =>
    sizeNeededFor(parseTilePath(path)),
  );
  expect(needed).toEqual([70_000, 69_888, 65_536, 69_888]);
});
