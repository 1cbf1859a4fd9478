import { createHash, generateKeyPairSync, sign, webcrypto } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { buffer } from 'node:stream/consumers';
import * as asn1 from 'asn1js';
import * as pki from 'pkijs';
import { verifyConsistency } from '../../dist/formats/transparency/merkle.js';
import { onCleanup } from '../../harness/cleanup.js';
import { fileWith } from '../../harness/cluster.js';

// A witness and an authority that need only Node, and can be made to misbehave. The real ones are in test/interop.

const sha256 = (...parts) => createHash('sha256').update(Buffer.concat(parts)).digest();

/** `party.misbehave` gets the honest answer, and returns the one to send. */
export async function serveParty(answer) {
  const party = { requests: 0, misbehave: (honest) => honest };
  const server = createServer(async (request, response) => {
    party.requests++;
    const [status, body] = await party.misbehave(await answer(await buffer(request)));
    response.writeHead(status).end(body);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onCleanup(() => server.close().closeAllConnections());
  return Object.assign(party, { url: `http://127.0.0.1:${server.address().port}` });
}

export const hang = () => new Promise(() => {});

export function cosigningKey(name, publicKey) {
  const typed = Buffer.concat([Buffer.of(4), publicKey]);
  const id = sha256(Buffer.from(`${name}\n`), typed).subarray(0, 4);
  return { id, verifierKey: `${name}+${id.toString('hex')}+${typed.toString('base64')}` };
}

export async function startWitness(name) {
  const { publicKey, privateKey } = generateKeyPairSync('ed25519');
  const { id, verifierKey } = cosigningKey(
    `${name}.example`,
    Buffer.from(publicKey.export({ format: 'jwk' }).x, 'base64url'),
  );
  function cosign(text, time = Date.now()) {
    const seconds = Buffer.alloc(8);
    seconds.writeBigUInt64BE(BigInt(Math.floor(time / 1000)));
    const signature = sign(
      null,
      Buffer.from(`cosignature/v1\ntime ${seconds.readBigUInt64BE()}\n${text}`),
      privateKey,
    );
    return `— ${name}.example ${Buffer.concat([id, seconds, signature]).toString('base64')}\n`;
  }
  const witness = await serveParty((body) => {
    const [head, text] = String(body).split('\n\n');
    const [old, ...proof] = head.split('\n');
    const [, size, root] = text.split('\n');
    const tree = { size: Number(size), root: Buffer.from(root, 'base64') };
    const { seen } = witness;
    if (old !== `old ${seen.size}`) return [409, `${seen.size}\n`];
    const hashes = proof.map((hash) => Buffer.from(hash, 'base64'));
    if (seen.size > 0 && !verifyConsistency(seen, tree, hashes)) return [422, 'bad consistency proof'];
    Object.assign(witness, { seen: tree, text: `${text}\n` });
    return [200, cosign(witness.text)];
  });
  return Object.assign(witness, { name, verifierKey, cosign, seen: { size: 0 } });
}

export function policyText(witnesses, threshold = 'all') {
  const lines = witnesses.map(({ name, verifierKey, url }) => `witness ${name} ${verifierKey} ${url}`);
  return [
    ...lines,
    `group ours ${threshold} ${witnesses.map(({ name }) => name).join(' ')}`,
    'quorum ours',
    '',
  ].join('\n');
}

export const policyFile = (...terms) => fileWith(policyText(...terms));

async function certificate(name, extension, issuer) {
  const keys = await webcrypto.subtle.generateKey({ name: 'ECDSA', namedCurve: 'P-256' }, true, [
    'sign',
    'verify',
  ]);
  const cert = new pki.Certificate({
    version: 2,
    serialNumber: new asn1.Integer({ value: 1 }),
    extensions: [extension],
  });
  const named = (value) =>
    new pki.AttributeTypeAndValue({ type: '2.5.4.3', value: new asn1.Utf8String({ value }) });
  cert.subject.typesAndValues.push(named(name));
  cert.issuer.typesAndValues.push(named(issuer?.name ?? name));
  [cert.notBefore.value, cert.notAfter.value] = [-1, 1].map(
    (days) => new Date(Date.now() + days * 86_400_000),
  );
  await cert.subjectPublicKeyInfo.importKey(keys.publicKey);
  await cert.sign((issuer?.keys ?? keys).privateKey, 'SHA-256');
  return { name, keys, cert: pki.Certificate.fromBER(cert.toSchema(true).toBER()) };
}

const extension = (extnID, value) =>
  new pki.Extension({ extnID, critical: true, extnValue: value.toSchema().toBER() });

/** `purpose` is the extended key usage of its certificate. */
export async function startAuthority({ purpose = '1.3.6.1.5.5.7.3.8' } = {}) {
  const root = await certificate('Test Root', extension('2.5.29.19', new pki.BasicConstraints({ cA: true })));
  const signer = await certificate(
    'Test Authority',
    extension('2.5.29.37', new pki.ExtKeyUsage({ keyPurposes: [purpose] })),
    root,
  );
  async function stamp(query, changes = {}) {
    const { messageImprint, nonce } = pki.TimeStampReq.fromBER(new Uint8Array(query));
    const serialNumber = new asn1.Integer({ value: 1 });
    const info = new pki.TSTInfo({
      version: 1,
      policy: '1.2.3',
      messageImprint,
      serialNumber,
      genTime: new Date(),
      nonce,
      ...changes,
    });
    const [eContentType, valueHex] = ['1.2.840.113549.1.9.16.1.4', info.toSchema().toBER()];
    const attributes = [
      new pki.Attribute({
        type: '1.2.840.113549.1.9.3',
        values: [new asn1.ObjectIdentifier({ value: eContentType })],
      }),
      new pki.Attribute({
        type: '1.2.840.113549.1.9.4',
        values: [new asn1.OctetString({ valueHex: new Uint8Array(sha256(Buffer.from(valueHex))) })],
      }),
    ];
    const signed = new pki.SignedData({
      version: 3,
      encapContentInfo: new pki.EncapsulatedContentInfo({
        eContentType,
        eContent: new asn1.OctetString({ valueHex }),
      }),
      signerInfos: [
        new pki.SignerInfo({
          version: 1,
          sid: new pki.IssuerAndSerialNumber({ issuer: signer.cert.issuer, serialNumber }),
          signedAttrs: new pki.SignedAndUnsignedAttributes({ type: 0, attributes }),
        }),
      ],
      certificates: [signer.cert],
    });
    await signed.sign(signer.keys.privateKey, 0, 'SHA-256');
    const timeStampToken = new pki.ContentInfo({
      contentType: '1.2.840.113549.1.7.2',
      content: signed.toSchema(true),
    });
    return Buffer.from(
      new pki.TimeStampResp({ status: new pki.PKIStatusInfo({ status: 0 }), timeStampToken })
        .toSchema()
        .toBER(),
    );
  }
  const authority = await serveParty(async (query) => {
    authority.query = query;
    return [200, await stamp(query)];
  });
  const der = Buffer.from(root.cert.toSchema().toBER());
  const pem = `-----BEGIN CERTIFICATE-----\n${der.toString('base64').replace(/.{64}/g, '$&\n')}\n-----END CERTIFICATE-----\n`;
  return Object.assign(authority, {
    stamp,
    der,
    pem,
    ownDer: Buffer.from(signer.cert.toSchema().toBER()),
    caFile: fileWith(pem),
  });
}
