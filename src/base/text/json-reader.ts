import { quote } from '../refusal.ts';
import { nameOfCharacter } from './characters.ts';

// `JSON.parse` is faster, but it keeps no source text, takes a repeated name without a word, and
// quotes the text in its errors, which may be a private key. This reader is for where that matters.

/** A value as it was written, so that no number in it is rounded. */
export class JsonSource {
  constructor(readonly text: string) {}
}

export class JsonError extends Error {
  constructor(
    message: string,
    readonly offset: number,
    /** The text is the sound beginning of a value, and ends between two tokens. */
    readonly isUnfinished = false,
  ) {
    super(message);
  }
}

/** The member names and array indexes that lead to a value. */
export type JsonPath = readonly (string | number)[];

const DEPTH_MAX = 128;
const SPACE = /[ \t\r\n]*/y;
const SCALAR = /-?(?:0|[1-9]\d*)(?:\.\d+)?(?:[eE][+-]?\d+)?|true|false|null/y;
const ESCAPE = /\\(?:["\\/bfnrt]|u[0-9a-fA-F]{4})/y;
const PLAIN_CHARACTERS = /[ !#-[\]-\uffff]*/y;

/** Throws a `JsonError`. A value whose path `keepsSource` picks comes back as a `JsonSource`. */
export function readJson(text: string, keepsSource: (path: JsonPath) => boolean = () => false): unknown {
  return new JsonReader(text, keepsSource).document();
}

/** Null if `JSON.parse` would take the text. */
export function syntaxErrorIn(text: string): JsonError | null {
  try {
    readJson(text, () => true);
    return null;
  } catch (error) {
    if (error instanceof JsonError) return error;
    throw error;
  }
}

class JsonReader {
  private offset = 0;
  private readonly path: (string | number)[] = [];
  /** Inside a value that is kept as source, a repeated name is its writer's business. */
  private isInSource = false;

  constructor(
    private readonly text: string,
    private readonly keepsSource: (path: JsonPath) => boolean,
  ) {}

  document(): unknown {
    const value = this.value();
    this.skip(SPACE);
    if (this.offset < this.text.length) throw this.unexpected('the end');
    return value;
  }

  private value(): unknown {
    this.skip(SPACE);
    const start = this.offset;
    if (this.path.length > DEPTH_MAX) throw new JsonError('it is nested too deeply', start);
    if (!this.isInSource && this.keepsSource(this.path)) {
      this.isInSource = true;
      this.value();
      this.isInSource = false;
      return new JsonSource(this.text.slice(start, this.offset));
    }
    if (this.take('{')) return this.object();
    if (this.take('[')) return this.array();
    if (this.take('"')) return this.string();
    if (!this.skip(SCALAR)) throw this.unexpected('a value');
    return JSON.parse(this.text.slice(start, this.offset));
  }

  private object(): object {
    const members = new Map<string, unknown>();
    this.items('}', () => {
      if (!this.take('"')) throw this.unexpected('a name in double quotes');
      const start = this.offset - 1;
      const name = this.string();
      if (members.has(name) && !this.isInSource)
        throw new JsonError(`the name ${quote(name)} is given twice; keep one`, start);
      if (!this.take(':')) throw this.unexpected('":"');
      members.set(name, this.valueAt(name));
    });
    return Object.fromEntries(members);
  }

  private array(): unknown[] {
    const values: unknown[] = [];
    this.items(']', () => values.push(this.valueAt(values.length)));
    return values;
  }

  private items(closing: string, readItem: () => void): void {
    if (this.take(closing)) return;
    for (;;) {
      readItem();
      if (this.take(closing)) return;
      if (!this.take(',')) throw this.unexpected(`"," or "${closing}"`);
      const comma = this.offset - 1;
      if (this.take(closing))
        throw new JsonError(`a trailing comma (",") stands before "${closing}"; remove it`, comma);
    }
  }

  private valueAt(step: string | number): unknown {
    this.path.push(step);
    const value = this.value();
    this.path.pop();
    return value;
  }

  /** Starts after the opening quotation mark. */
  private string(): string {
    const start = this.offset - 1;
    do this.skip(PLAIN_CHARACTERS);
    while (this.skip(ESCAPE));
    const next = this.text[this.offset];
    if (next === '"') return JSON.parse(this.text.slice(start, ++this.offset));
    if (next === undefined) throw new JsonError('a string begins and is never closed', start);
    throw new JsonError(
      next === '\\'
        ? 'a backslash starts no valid escape; write it twice'
        : `${nameOfCharacter(this.text, this.offset)} stands inside a string`,
      this.offset,
    );
  }

  /** Moves past white space, and past this character if it comes next. */
  private take(character: string): boolean {
    this.skip(SPACE);
    if (this.text[this.offset] !== character) return false;
    this.offset++;
    return true;
  }

  private skip(pattern: RegExp): boolean {
    pattern.lastIndex = this.offset;
    const matches = pattern.test(this.text);
    if (matches) this.offset = pattern.lastIndex;
    return matches;
  }

  private unexpected(wanted: string): JsonError {
    const { text, offset } = this;
    if (offset >= text.length) return new JsonError(`it ends where ${wanted} should follow`, offset, true);
    const found = /^\/[/*]/.test(text.slice(offset, offset + 2))
      ? 'a comment'
      : nameOfCharacter(text, offset);
    return new JsonError(`${found} stands where ${wanted} should be`, offset);
  }
}
