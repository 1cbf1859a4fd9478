import { fromBER, Integer, Null, OctetString, type Sequence } from 'asn1js';
import {
  AlgorithmIdentifier,
  Certificate,
  ContentInfo,
  ExtKeyUsage,
  MessageImprint,
  SignedData,
  type SignedDataVerifyResult,
  TimeStampReq,
  TimeStampResp,
  TSTInfo,
} from 'pkijs';
import { asBuffer, sha256 } from '../../base/bytes.ts';
import { at } from '../../base/collections.ts';
import { messageOf, printable, quote, Refusal } from '../../base/refusal.ts';
import { decodeText } from '../../base/text/encodings.ts';

// Time stamps of RFC 3161. The library is large, so load this file only when it is needed.

const SHA_256 = '2.16.840.1.101.3.4.2.1';
const STRONG_DIGESTS = [SHA_256, '2.16.840.1.101.3.4.2.2', '2.16.840.1.101.3.4.2.3'];
const TST_INFO = '1.2.840.113549.1.9.16.1.4';
const EXTENDED_KEY_USAGE = '2.5.29.37';
const TIME_STAMPING = '1.3.6.1.5.5.7.3.8';
const COMMON_NAME = '2.5.4.3';
const CERTIFICATES_MAX = 10;
const AUTHORITIES_MAX = 500;

export type Authorities = Certificate[];
/** `authority` is the common name in the certificate that signed it. */
export type Timestamp = { time: number; authority: string; nonce: bigint | null };

/** The certificates of a PEM file, or the one of a DER file. `what` names it, as the subject of a sentence. */
export function parseAuthorities(file: string | Uint8Array, what = 'The CA file'): Authorities {
  const isDer = typeof file !== 'string' && file[0] === 0x30 && (file[1] ?? 0) > 0x80;
  const text = typeof file === 'string' ? file : isDer ? '' : decodeText(file, what);
  const blocks = text.split('-----BEGIN CERTIFICATE-----').slice(1);
  const remedy = "Give the time-stamp authority's root certificate, in PEM or DER.";
  if (blocks.length > AUTHORITIES_MAX)
    throw new Refusal('too_large', `${what} has more than ${AUTHORITIES_MAX} certificates. ${remedy}`);
  const encoded = isDer
    ? [file]
    : blocks.map((block) => Buffer.from(block.split('-----END')[0] ?? '', 'base64'));
  if (encoded.length === 0) throw new Refusal('malformed', `${what} holds no certificate. ${remedy}`);
  return encoded.map((der, index) => {
    try {
      return Certificate.fromBER(new Uint8Array(der));
    } catch (cause) {
      throw new Refusal('malformed', `${what} is damaged in certificate ${index + 1}. ${remedy}`, { cause });
    }
  });
}

/** It asks for the signer's certificate too, so that the answer can be checked from a root alone. */
export function timestampRequest(data: Buffer, nonce: bigint): Buffer {
  const messageImprint = new MessageImprint({
    hashAlgorithm: new AlgorithmIdentifier({ algorithmId: SHA_256, algorithmParams: new Null() }),
    hashedMessage: new OctetString({ valueHex: new Uint8Array(sha256(data)) }),
  });
  const request = new TimeStampReq({
    version: 1,
    messageImprint,
    certReq: true,
    nonce: Integer.fromBigInt(nonce),
  });
  return Buffer.from(request.toSchema().toBER());
}

/** The token in an authority's answer, as the authority encoded it. It is not checked yet. */
export function tokenIn(response: Buffer): Buffer {
  const { result } = parsing(() => fromBER(new Uint8Array(response)));
  const { status, timeStampToken } = parsing(() => new TimeStampResp({ schema: result }));
  if (status.status > 1 || !timeStampToken) {
    const said = status.statusStrings?.map(({ valueBlock }) => ` ${quote(valueBlock.value)}`).join('') ?? '';
    throw badTimestamp(`the authority refused it with status ${status.status}${said}`);
  }
  return Buffer.from(at((result as Sequence).valueBlock.value, 1).valueBeforeDecodeView);
}

/**
 * Throws unless the token is a time stamp of this data, signed with a certificate for time stamping. With
 * `authorities`, that certificate must also lead to one of them, as of the stamped time.
 */
export async function verifyTimestamp(
  token: Buffer,
  data: Buffer,
  authorities?: Authorities,
): Promise<Timestamp> {
  const signed = parsing(
    () => new SignedData({ schema: ContentInfo.fromBER(new Uint8Array(token)).content }),
  );
  const { eContentType, eContent } = signed.encapContentInfo;
  const [signerInfo, another] = signed.signerInfos;
  if (eContentType !== TST_INFO || !eContent || !signerInfo?.signedAttrs || another)
    throw badTimestamp('it is no time-stamp token');
  if ((signed.certificates?.length ?? 0) > CERTIFICATES_MAX)
    throw badTimestamp(`it has more than ${CERTIFICATES_MAX} certificates`);
  const { messageImprint, genTime, nonce } = parsing(() => TSTInfo.fromBER(eContent.getValue()));
  const imprint = asBuffer(messageImprint.hashedMessage.valueBlock.valueHexView);
  if (messageImprint.hashAlgorithm.algorithmId !== SHA_256 || !imprint.equals(sha256(data)))
    throw badTimestamp('it is about other data');
  if (!STRONG_DIGESTS.includes(signerInfo.digestAlgorithm.algorithmId))
    throw badTimestamp('it is signed with a weak digest');

  const verify = (trustedCerts: Authorities | null): Promise<SignedDataVerifyResult> =>
    signed
      .verify({
        signer: 0,
        data: new Uint8Array(data).buffer,
        trustedCerts: trustedCerts ?? [],
        checkChain: trustedCerts !== null,
        passedWhenNotRevValues: true,
        extendedMode: true,
      })
      .catch((cause) => Promise.reject(badTimestamp(printable(messageOf(cause)).slice(0, 200), cause)));
  const { signatureVerified, signerCertificate } = await verify(null);
  if (!signatureVerified || !signerCertificate) throw badTimestamp('its signature is false');
  // A verifier may trust the authority's own certificate, and then needs no chain.
  if (authorities && !authorities.some((trusted) => isSame(trusted, signerCertificate))) {
    // The library checks the chain of whichever certificate it takes for the leaf.
    const chain = await verify(authorities).catch(() => null);
    if (!isSame(chain?.certificatePath?.[0], signerCertificate))
      throw badTimestamp('its certificate does not lead to the CA that was given, as of its time');
  }
  if (!isForTimeStamping(signerCertificate)) throw badTimestamp('its certificate is not for time stamping');
  if (!(signerCertificate.notBefore.value <= genTime && genTime <= signerCertificate.notAfter.value))
    throw badTimestamp('its certificate was not valid at that time');
  const name = signerCertificate.subject.typesAndValues.find(({ type }) => type === COMMON_NAME);
  return {
    time: genTime.getTime(),
    authority: String(name?.value.valueBlock.value ?? 'an authority without a name'),
    nonce: nonce?.toBigInt() ?? null,
  };
}

function isSame(one: Certificate | undefined, other: Certificate): boolean {
  return one !== undefined && asBuffer(one.tbsView).equals(asBuffer(other.tbsView));
}

/** RFC 3161 demands that this is the certificate's only purpose, and that the extension is critical. */
function isForTimeStamping({ extensions = [] }: Certificate): boolean {
  const usage = extensions.find(({ extnID }) => extnID === EXTENDED_KEY_USAGE);
  return (
    Boolean(usage?.critical) &&
    usage?.parsedValue instanceof ExtKeyUsage &&
    usage.parsedValue.keyPurposes.join() === TIME_STAMPING
  );
}

function parsing<T>(parse: () => T): T {
  try {
    return parse();
  } catch (cause) {
    throw badTimestamp('it is malformed', cause);
  }
}

function badTimestamp(problem: string, cause?: unknown): Refusal {
  return new Refusal('bad_proof', `The time stamp does not hold: ${problem}.`, { cause });
}
