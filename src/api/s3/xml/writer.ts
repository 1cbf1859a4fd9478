/** A list repeats its element, and null or undefined leaves it out. */
export type XmlValue = string | number | boolean | Date | null | undefined | XmlValue[] | XmlChildren;
export type XmlChildren = { [name: string]: XmlValue };

export const XML_DECLARATION = '<?xml version="1.0" encoding="UTF-8"?>\n';

const NAMESPACE = ' xmlns="http://s3.amazonaws.com/doc/2006-03-01/"';
const ENTITIES: Partial<Record<string, string>> = { '&': '&amp;', '<': '&lt;', '>': '&gt;', '"': '&quot;' };

/** The root element of an answer. A list gives its children in turn, for elements of several names in one order. */
export function xmlResult(name: string, value: string | XmlChildren | XmlChildren[]): string {
  return `<${name}${NAMESPACE}>${[value].flat().map(contentOf).join('')}</${name}>`;
}

export function xmlElement(name: string, value: XmlValue): string {
  if (value === null || value === undefined) return '';
  return Array.isArray(value)
    ? value.map((item) => xmlElement(name, item)).join('')
    : `<${name}>${contentOf(value)}</${name}>`;
}

function contentOf(value: XmlValue): string {
  if (value instanceof Date) return value.toISOString();
  if (typeof value !== 'object') return escaped(String(value));
  return Object.entries(value ?? {})
    .map(([name, child]) => xmlElement(name, child))
    .join('');
}

/** Parsers turn a bare line break of any kind into a line feed, so those are written as numbers too, as S3 does. */
function escaped(text: string): string {
  return text.replace(
    /[&<>"\p{Cc}\u2028\ufffe\uffff]/gu,
    (character) => ENTITIES[character] ?? `&#x${character.charCodeAt(0).toString(16)};`,
  );
}
