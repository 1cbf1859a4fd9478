import { isUtf8 } from 'node:buffer';
import type { IncomingMessage } from 'node:http';
import { at } from '../../../base/collections.ts';
import { quote } from '../../../base/refusal.ts';
import { parseVersionId } from '../../../formats/vaults/names.ts';
import { S3Error } from './errors.ts';
import type { Target } from './target.ts';
import { parseTarget } from './target.ts';

/** The parameters that make a URL a presigned one, in lower case. */
const SIGNATURE_PARAMETER = /^x-amz-(algorithm|credential|date|expires|signedheaders|signature)$/;

/** What one request says. Presigners move `x-amz-` headers into the query, so those count as headers there too. */
export class S3Request {
  readonly method: string;
  readonly target: Target;
  /** By lower-case name. Each value has a character for each byte, and repeats are joined with commas. */
  readonly sentHeaders = new Map<string, string>();
  private readonly hoistedHeaders = new Map<string, string>();

  constructor(
    { method = '', url = '', rawHeaders }: Pick<IncomingMessage, 'method' | 'url' | 'rawHeaders'>,
    domains: readonly string[],
  ) {
    for (let index = 0; index < rawHeaders.length; index += 2) {
      const [name, value] = [at(rawHeaders, index).toLowerCase(), at(rawHeaders, index + 1)];
      this.sentHeaders.set(
        name,
        this.sentHeaders.has(name) ? `${this.sentHeaders.get(name)},${value}` : value,
      );
    }
    this.method = method;
    this.target = parseTarget(url, this.sentHeaders.get('host') ?? '', domains);
    for (const [written, value] of this.target.query) {
      const name = written.toLowerCase();
      if (name.startsWith('x-amz-') && !SIGNATURE_PARAMETER.test(name)) this.hoistedHeaders.set(name, value);
    }
  }

  get headerNames(): string[] {
    return [...new Set([...this.sentHeaders.keys(), ...this.hoistedHeaders.keys()])];
  }

  header(name: string): string | undefined {
    const sent = this.sentHeaders.get(name);
    if (sent === undefined || !/[\x80-\xff]/.test(sent)) return sent ?? this.hoistedHeaders.get(name);
    const bytes = Buffer.from(sent, 'latin1');
    if (isUtf8(bytes)) return bytes.toString();
    throw new S3Error(
      'InvalidArgument',
      `The header ${quote(name)} is not UTF-8. Send it in UTF-8 or ASCII.`,
    );
  }

  headerChoice<const Choice extends string>(name: string, ...choices: Choice[]): Choice | undefined {
    const value = this.header(name);
    if (value === undefined || choices.includes(value as Choice)) return value as Choice | undefined;
    throw new S3Error(
      'InvalidArgument',
      `The header ${name} is ${quote(value)}. Give ${choices.join(' or ')}.`,
    );
  }

  /** False if it is left out. */
  headerSwitch(name: string): boolean {
    const value = this.header(name)?.toLowerCase() ?? 'false';
    if (value === 'true' || value === 'false') return value === 'true';
    throw new S3Error('InvalidArgument', `The header ${name} is ${quote(value)}. Give true or false.`);
  }

  headerNumber(name: string): number | undefined {
    return wholeNumberIn(`The header ${name}`, this.header(name));
  }

  parameter(name: string): string | undefined {
    const [first, another] = this.target.query.filter(([given]) => given === name);
    if (another) throw new S3Error('InvalidArgument', `The query gives ${name} twice. Give it once.`);
    return first?.[1];
  }

  numberParameter(name: string): number | undefined {
    return wholeNumberIn(`The parameter ${name}`, this.parameter(name));
  }

  /** Null for the current version. */
  get versionId(): string | null {
    const text = this.parameter('versionId');
    return text === undefined ? null : parseVersionId(text);
  }
}

function wholeNumberIn(what: string, text: string | undefined): number | undefined {
  if (text === undefined) return undefined;
  if (/^\d{1,15}$/.test(text)) return Number(text);
  throw new S3Error(
    'InvalidArgument',
    `${what} is ${quote(text)}. Give a whole number that is not negative.`,
  );
}
