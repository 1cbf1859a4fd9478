import { isUtf8 } from 'node:buffer';
import { SaxesParser } from 'saxes';
import { at } from '../../../base/collections.ts';
import { messageOf, quote } from '../../../base/refusal.ts';
import { S3Error } from '../http/errors.ts';

const DEPTH_MAX = 8;
/** The list of 10,000 parts has four elements for each. */
const ELEMENTS_MAX = 50_000;

export function malformedXml(problem: string, cause?: unknown): S3Error {
  return new S3Error('MalformedXML', `The XML is not valid: ${problem}.`, { cause });
}

/** Elements go by their local names, since some clients send no namespace. */
export class XmlElement {
  readonly children: XmlElement[] = [];
  text = '';

  constructor(readonly name: string) {}

  /** Refuses any other child, so that nothing which was asked for is passed over. */
  only(...names: string[]): this {
    const other = this.children.find(({ name }) => !names.includes(name));
    if (other)
      throw malformedXml(
        `${this.name} has no element ${quote(other.name)}. It takes ${names.join(', ') || 'only text'}`,
      );
    return this;
  }

  all(name: string): XmlElement[] {
    return this.children.filter((child) => child.name === name);
  }

  child(name: string): XmlElement | undefined {
    const [first, another] = this.all(name);
    if (another) throw malformedXml(`${this.name} has ${name} twice. Give it once`);
    return first;
  }

  /** The text is not trimmed, since a key may begin or end with a blank. */
  textOf(name: string): string | undefined {
    return this.child(name)?.only().text;
  }

  requiredText(name: string): string {
    const text = this.textOf(name);
    if (text === undefined) throw malformedXml(`${this.name} lacks ${name}`);
    return text;
  }

  choiceOf<const Choice extends string>(name: string, ...choices: Choice[]): Choice | undefined {
    const text = this.textOf(name)?.trim();
    if (text === undefined || choices.includes(text as Choice)) return text as Choice | undefined;
    throw malformedXml(`${name} is ${quote(text)}. Give ${choices.join(' or ')}`);
  }

  integerOf(name: string): number | undefined {
    const text = this.textOf(name)?.trim();
    if (text === undefined) return undefined;
    if (/^-?\d{1,15}$/.test(text)) return Number(text);
    throw malformedXml(`${name} is ${quote(text)}. Give a whole number`);
  }
}

export function parseXml(bytes: Buffer, rootName: string): XmlElement {
  if (!isUtf8(bytes)) throw malformedXml('it is not UTF-8');
  // XML 1.1 would turn some characters of a key into line feeds.
  const parser = new SaxesParser({ defaultXMLVersion: '1.0', forceXMLVersion: true });
  const open = [new XmlElement('The document')];
  let count = 0;
  const addText = (text: string): void => {
    at(open, open.length - 1).text += text;
  };
  parser.on('doctype', () => {
    throw malformedXml('it has a DTD. Leave that out');
  });
  parser.on('opentag', ({ name }) => {
    if (open.length > DEPTH_MAX || ++count > ELEMENTS_MAX)
      throw malformedXml(`it may have at most ${ELEMENTS_MAX} elements, nested ${DEPTH_MAX} deep`);
    const element = new XmlElement(name.slice(name.indexOf(':') + 1));
    at(open, open.length - 1).children.push(element);
    open.push(element);
  });
  parser.on('closetag', () => open.pop());
  parser.on('text', addText);
  parser.on('cdata', addText);
  try {
    parser.write(bytes.toString()).close();
  } catch (cause) {
    throw cause instanceof S3Error
      ? cause
      : malformedXml(messageOf(cause).slice(0, 200).replace(/\.$/, ''), cause);
  }
  return at(at(open, 0).only(rootName).children, 0);
}
