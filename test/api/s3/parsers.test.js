import { once } from 'node:events';
import { createServer } from 'node:http';
import fc from 'fast-check';
import { describe, expect, test, vi } from 'vitest';
import { parseSignature } from '../../../dist/api/s3/auth/signature.js';
import { Signer } from '../../../dist/api/s3/auth/signer.js';
import { FrameDecoder } from '../../../dist/api/s3/body/frames.js';
import { createDigest } from '../../../dist/api/s3/digests/algorithms.js';
import { joinCrcs } from '../../../dist/api/s3/digests/crc-join.js';
import { Digester } from '../../../dist/api/s3/digests/digester.js';
import { asS3Error, S3Error } from '../../../dist/api/s3/http/errors.js';
import { Reply } from '../../../dist/api/s3/http/reply.js';
import { S3Request } from '../../../dist/api/s3/http/request.js';
import { parseTarget } from '../../../dist/api/s3/http/target.js';
import { parseXml } from '../../../dist/api/s3/xml/reader.js';
import { xmlResult } from '../../../dist/api/s3/xml/writer.js';
import { collect } from '../../../dist/base/collections.js';
import { Refusal } from '../../../dist/base/refusal.js';
import { send } from '../../../harness/http.js';
import { seededBytes } from '../../support/data.js';
import { digest, framed, signed } from '../../support/s3.js';

/** The example key and time of AWS's page on signatures. */
const ACCESS = {
  s3Url: 'https://s3.amazonaws.com',
  accessKeyId: 'AKIAIOSFODNN7EXAMPLE',
  secretAccessKey: 'wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY',
};
const TIME = Date.UTC(2013, 4, 24);

function requestOf(method, url, headers) {
  return new S3Request({ method, url, rawHeaders: Object.entries(headers).flat() }, []);
}

/** The result, or the code of an error of S3's. Any other throw fails the test. */
function outcomeOf(work) {
  try {
    return work();
  } catch (error) {
    if (error instanceof S3Error && error.status < 500) return error.code;
    throw error;
  }
}

const bytesArbitrary = (options) => fc.uint8Array(options).map((bytes) => Buffer.from(bytes));

function cut(bytes, places) {
  const ends = [
    0,
    ...places.map((place) => place % (bytes.length + 1)).sort((one, other) => one - other),
    bytes.length,
  ];
  return ends.slice(1).map((end, index) => bytes.subarray(ends[index], end));
}

describe('frames', () => {
  function decoded(pieces, framing) {
    const decoder = new FrameDecoder(framing);
    const content = Buffer.concat(pieces.flatMap((piece) => decoder.push(piece)));
    return { content, trailer: Object.fromEntries(decoder.end()) };
  }

  const signerAfter = (value) =>
    new Signer(
      { value, timestamp: '20130524T000000Z', scope: '20130524/us-east-1/s3/aws4_request' },
      ACCESS.secretAccessKey,
    );

  test.each([
    [
      'without a trailer',
      '4f232c4386841ef735655705268965c44a0e4690baa4adea153f7db9fa80a0a9',
      [
        'ad80c730a21e5b8d04586a2213dd63b9a0e99e0e2307b0ade35a65485a288648',
        '0055627c9e194cb4542bae2aa5492e3c1575bbb81b612b7d234b86a503ef5497',
        'b6c6ea8a5354eaf15b3cb7646744f4275b71ea724fed81ceb9323e279d449df9',
      ],
      '',
      {},
    ],
    [
      'with a trailer',
      '106e2a8a18243abcf37539882f36619c00e2dfc72633413f02d3b74544bfeb8e',
      [
        'b474d8862b1487a5145d686f57f013e54db672cee1c953b3010fb58501ef5aa2',
        '1c1344b170168f8e65b41376b44b20fe354e373826ccbbe2c1d40a8cae51e5c7',
        '2ca2aba2005185cf7159c6277faf83795951dd77a3a99e6e65d5c9f85863f992',
      ],
      // minio-go ends the first line so.
      'x-amz-checksum-crc32c:sOO8/Q==\n\r\nx-amz-trailer-signature:d81f82fc3505edab99d459891051a732e8730629a2e4a59689829ca17fe2e435\r\n',
      { 'x-amz-checksum-crc32c': 'sOO8/Q==' },
    ],
  ])("AWS's own example %s holds", (_, seed, [first, second, last], ending, trailer) => {
    const body = `10000;chunk-signature=${first}\r\n${'a'.repeat(65_536)}\r\n400;chunk-signature=${second}\r\n${'a'.repeat(1024)}\r\n0;chunk-signature=${last}\r\n${ending}\r\n`;
    const result = decoded([Buffer.from(body)], {
      signer: signerAfter(seed),
      hasTrailer: ending !== '',
      size: 66_560,
    });
    expect([String(result.content), result.trailer]).toEqual(['a'.repeat(66_560), trailer]);
  });

  const bodies = fc.record({
    pieces: fc.array(bytesArbitrary({ minLength: 1, maxLength: 80 }), { maxLength: 4 }),
    isSigned: fc.boolean(),
    hasTrailer: fc.boolean(),
    places: fc.array(fc.nat(), { maxLength: 12 }),
  });

  function bodyOf({ pieces, isSigned, hasTrailer }) {
    const { headers, chain } = signed(ACCESS, 'PUT', '/b/k', { time: TIME });
    const content = Buffer.concat(pieces);
    return {
      body: framed(pieces, {
        chain: isSigned && chain,
        trailer: hasTrailer ? 'x-amz-checksum-crc32:AAAAAA==' : undefined,
      }),
      framing: {
        signer: isSigned ? signerAfter(headers.authorization.slice(-64)) : null,
        hasTrailer,
        size: content.length,
      },
      right: { content, trailer: hasTrailer ? { 'x-amz-checksum-crc32': 'AAAAAA==' } : {} },
    };
  }

  test('a body may break anywhere between reads', () => {
    fc.assert(
      fc.property(bodies, (terms) => {
        const { body, framing, right } = bodyOf(terms);
        expect(decoded(cut(body, terms.places), framing)).toEqual(right);
      }),
      { numRuns: 300 },
    );
  });

  test('a damaged body is refused with an error of S3, and if it is signed never yields other content', () => {
    fc.assert(
      fc.property(
        bodies,
        fc.nat(),
        fc.nat(6),
        bytesArbitrary({ maxLength: 3 }),
        (terms, where, dropped, added) => {
          const { body, framing, right } = bodyOf(terms);
          const place = where % body.length;
          const damaged = Buffer.concat([body.subarray(0, place), added, body.subarray(place + dropped)]);
          const outcome = outcomeOf(() => decoded(cut(damaged, terms.places), framing));
          if (typeof outcome === 'string')
            expect(outcome).toMatch(
              /^(InvalidRequest|IncompleteBody|SignatureDoesNotMatch|MalformedTrailerError)$/,
            );
          else if (terms.isSigned) expect(outcome).toEqual(right);
          else expect(outcome.content.length).toBe(framing.size);
        },
      ),
      { numRuns: 1000 },
    );
  });

  test.each([
    ['ends before its empty frame', '3\r\nabc\r\n', 3, 'IncompleteBody'],
    ['is shorter than it announced', '2\r\nab\r\n0\r\n\r\n', 3, 'IncompleteBody'],
    ['is longer than it announced', '4\r\nabcd\r\n0\r\n\r\n', 3, 'IncompleteBody'],
    ['has a line with no end', '0'.repeat(257), 3, 'InvalidRequest'],
    ['has a trailer with no end', `0\r\n${'\r\n'.repeat(9)}`, 0, 'MalformedTrailerError'],
    ['is all framing', '1\r\na\r\n'.repeat(65_537), 70_000, 'InvalidRequest'],
  ])('a body that %s is refused', (_, body, size, code) => {
    expect(outcomeOf(() => decoded([Buffer.from(body)], { signer: null, hasTrailer: true, size }))).toBe(
      code,
    );
  });
});

describe('signatures', () => {
  function holds(method, url, headers, now = TIME) {
    return outcomeOf(() => {
      const request = requestOf(method, url, headers);
      return new Signer(parseSignature(request, now), ACCESS.secretAccessKey).hasSigned(request);
    });
  }

  test("AWS's own example of a presigned URL holds for its day", () => {
    const url =
      '/test.txt?X-Amz-Algorithm=AWS4-HMAC-SHA256&X-Amz-Credential=AKIAIOSFODNN7EXAMPLE%2F20130524%2Fus-east-1%2Fs3%2Faws4_request&X-Amz-Date=20130524T000000Z&X-Amz-Expires=86400&X-Amz-SignedHeaders=host&X-Amz-Signature=aeeed9bbccd4d02ee5c0109b86d86835f995330da4c265957d157751f604d404';
    const at = (offset) => holds('GET', url, { host: 'examplebucket.s3.amazonaws.com' }, TIME + offset);
    expect([-900_001, 0, 86_399_999, 86_400_000].map(at)).toEqual([
      'AccessDenied',
      true,
      true,
      'AccessDenied',
    ]);
  });

  test('a damaged request is refused with an error of S3, unless it still says the same', () => {
    const url = '/bucket/a%20key?versionId=null&x-id=GetObject';
    const { headers } = signed(ACCESS, 'GET', url, {
      time: TIME,
      headers: { range: 'bytes=0-9', 'x-amz-checksum-mode': 'ENABLED' },
    });
    const meaningOf = ({ url: target, authorization, ...rest }) => {
      const { bucket, key, query } = parseTarget(target, '', []);
      return [bucket, key, query, rest, /Signature=(\w+)/.exec(authorization)[1]];
    };
    const fields = { url, ...headers };
    const noise = fc.string({ unit: fc.constantFrom(...'%/=&?,;: +-0aTZ\t\xff\xc3'), maxLength: 4 });
    expect(holds('GET', url, headers)).toBe(true);
    fc.assert(
      fc.property(
        fc.constantFrom(...Object.keys(fields)),
        fc.nat(),
        fc.nat(5),
        noise,
        (name, where, dropped, added) => {
          const place = where % fields[name].length;
          const changed = {
            ...fields,
            [name]: fields[name].slice(0, place) + added + fields[name].slice(place + dropped),
          };
          const { url: target, ...sent } = changed;
          const outcome = holds('GET', target, sent);
          if (outcome === true) expect(meaningOf(changed)).toEqual(meaningOf(fields));
          else
            expect(String(outcome)).toMatch(
              /^(false|AccessDenied|Authorization\w+|Invalid(Argument|Request|URI)|RequestTimeTooSkewed)$/,
            );
        },
      ),
      { numRuns: 2000 },
    );
  });

  test('any text as a signature is refused with an error of S3', () => {
    const words = fc.array(
      fc.oneof(
        fc.string(),
        fc.constantFrom(
          'AWS4-HMAC-SHA256 ',
          'Credential=',
          'SignedHeaders=',
          'Signature=',
          '/20130524/r/s3/aws4_request',
          ',',
        ),
      ),
    );
    fc.assert(
      fc.property(words, (some) => {
        const headers = { host: 'h', authorization: some.join(''), 'x-amz-date': '20130524T000000Z' };
        expect(holds('GET', '/', headers)).toMatch(
          /^(AccessDenied|AuthorizationHeaderMalformed|Invalid(Argument|Request))$/,
        );
      }),
      { numRuns: 500 },
    );
  });
});

test.each([
  ['127.0.0.1:9000', '/b/a//../%2e+%20', 'b', 'a//../.+ '],
  ['photos.localhost:9000', '/a/b', 'photos', 'a/b'],
  ['my.photos.S3.example.org', '//a', 'my.photos', '/a'],
  ['s3.example.org', '/b/', 'b', ''],
  ['nots3.example.org', '/b/k', 'b', 'k'],
])('the host %s and the path %s name a bucket and a key', (host, url, bucket, key) => {
  expect(parseTarget(url, host, ['s3.example.org'])).toMatchObject({ bucket, key });
});

describe('XML', () => {
  test('any text that XML can hold comes back as it was written', () => {
    const text = fc.string({
      unit: fc.oneof(
        fc.constantFrom(...'<>&"\' \r\n\t]\u0085\u2028'),
        fc.string({ unit: 'grapheme', minLength: 1, maxLength: 1 }),
      ),
    });
    fc.assert(
      fc.property(text, (Key) => {
        expect(parseXml(Buffer.from(xmlResult('Object', { Key })), 'Object').textOf('Key')).toBe(Key);
      }),
    );
  });

  test.each([
    ['<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', 'DTD'],
    [`${'<a>'.repeat(9)}${'</a>'.repeat(9)}`, 'nested 8 deep'],
    [`<a>${'<b/>'.repeat(50_000)}</a>`, 'at most 50000 elements'],
    ['<a>&b;</a>', 'undefined entity'],
    ['<a>', 'unclosed'],
    ['<b/>', 'no element "b"'],
    ['<a>\xff</a>', 'not UTF-8'],
  ])('document %# is refused', (xml, problem) => {
    expect(() => parseXml(Buffer.from(xml, 'latin1'), 'a')).toThrow(problem);
  });
});

describe('digests', () => {
  async function digestOf(name, bytes) {
    const running = await createDigest(name);
    running.update(bytes);
    return running.digest();
  }

  test.each([
    ['CRC32', 'cbf43926'],
    ['CRC32C', 'e3069283'],
    ['CRC64NVME', 'ae8b14860a799888'],
  ])(
    '%s has its published check value, and that of joined parts follows from theirs',
    async (name, check) => {
      expect((await digestOf(name, Buffer.from('123456789'))).toString('hex')).toBe(check);
      await fc.assert(
        fc.asyncProperty(
          fc.array(bytesArbitrary({ maxLength: 3000, size: 'max' }), { minLength: 1, maxLength: 4 }),
          async (pieces) => {
            const parts = await Promise.all(
              pieces.map(async (piece) => ({ crc: await digestOf(name, piece), size: piece.length })),
            );
            expect(joinCrcs(name, parts)).toEqual(await digestOf(name, Buffer.concat(pieces)));
          },
        ),
        { numRuns: 30 },
      );
    },
  );

  test('bodies that share the threads each get their own digests, on both sides of every boundary', async () => {
    const all = seededBytes(1_200_000, 'digests');
    await Promise.all(
      [0, 16_384, 16_385, 262_144, 262_145, 1_200_000].map(async (size) => {
        const [bytes, digester] = [
          all.subarray(all.length - size),
          new Digester(['MD5', 'SHA256', 'CRC64NVME']),
        ];
        expect(
          Buffer.concat(await collect(digester.watch(cut(bytes, [7, 16_000, 300_001])))).equals(bytes),
        ).toBe(true);
        expect(Object.fromEntries(digester.results)).toEqual({
          MD5: digest('md5', bytes, 'buffer'),
          SHA256: digest('sha256', bytes, 'buffer'),
          CRC64NVME: await digestOf('CRC64NVME', bytes),
        });
      }),
    );
  });
});

test.each([
  ['its result', (work) => work.resolve('<Done/>'), '<Done/>'],
  [
    'an error',
    (work) => work.reject(new Refusal('unavailable', 'Later.')),
    '<Error><Code>ServiceUnavailable</Code>',
  ],
])('a long copy answers 200 and blanks after the declaration, and then %s', async (_, end, ending) => {
  const work = {};
  const xml = new Promise((resolve, reject) => Object.assign(work, { resolve, reject }));
  const server = createServer((request, response) => {
    const reply = new Reply(request, response);
    vi.useFakeTimers({ toFake: ['setInterval', 'clearInterval'] });
    reply
      .send({ headers: { 'x-amz-version-id': 'early' }, xml })
      .catch((error) => reply.refuse(asS3Error(error)));
    vi.advanceTimersByTime(15_000);
  }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  const response = await send(`http://127.0.0.1:${server.address().port}`, {
    headers: { connection: 'close' },
  });
  end(work);
  const text = (await collect(response)).join('');
  vi.useRealTimers();
  server.close();
  expect([response.statusCode, response.headers['x-amz-version-id']]).toEqual([200, 'early']);
  expect(text.startsWith(`<?xml version="1.0" encoding="UTF-8"?>\n  ${ending}`)).toBe(true);
});

test("a chunk that is missing is the server's error, and never a missing object", () => {
  expect(asS3Error(new Refusal('not_found', 'No chunk.'))).toMatchObject({
    status: 500,
    code: 'InternalError',
  });
});
