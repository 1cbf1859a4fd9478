import { type Document, isMap, isScalar, isSeq, LineCounter, type Node, parseDocument } from 'yaml';
import { messageOf, quote, Refusal } from '../refusal.ts';
import { characterHint } from './characters.ts';
import { readTextFile } from './user-files.ts';

/** The keys and list indexes that lead to a value. */
type YamlPath = (string | number)[];

const COMMENT = /(?<=^|[ \t])#.*/gm;

/** A YAML file that can say on which line each of its values stands. JSON is YAML too. */
export class YamlFile {
  /** Every value is text, so that no address or amount passes through a number. */
  readonly content: unknown;
  private readonly lines = new LineCounter();
  private readonly document: Document;

  static async read(path: string, what: string, kibibytesMax?: number): Promise<YamlFile> {
    return new YamlFile(await readTextFile(path, what, kibibytesMax), `The ${what} ${quote(path, 300)}`);
  }

  private constructor(
    private readonly text: string,
    title: string,
  ) {
    this.document = parseDocument(text, { schema: 'failsafe', lineCounter: this.lines, logLevel: 'error' });
    try {
      // A tag such as !env asks for something that Skep would otherwise silently leave undone.
      const ownTag = this.document.warnings.find(({ message }) => /^Unresolved tag: !/.test(message));
      const error = this.document.errors[0] ?? ownTag;
      if (error) throw error;
      this.content = this.document.toJS({ maxAliasCount: 20 }) || {};
    } catch (cause) {
      const problem = messageOf(cause)
        .replace(/:?\n.*/s, '')
        .replace(/Source contains multiple documents.*\(\)/, 'A second document begins');
      throw new Refusal('malformed', `${title} is not valid YAML: ${problem}.${this.hint()}`, { cause });
    }
  }

  lineOf(path: YamlPath): number {
    return this.lines.linePos(this.find(path).start).line;
  }

  isUnquoted(path: YamlPath): boolean {
    const { node } = this.find(path);
    return isScalar(node) && !node.type?.startsWith('QUOTE');
  }

  /** A sentence that names a misleading character on this value's line, or without a path anywhere. */
  hint(path: YamlPath = []): string {
    const lines = this.text.replace(COMMENT, '').split('\n');
    const only = path.length > 0 ? this.lineOf(path) : null;
    return characterHint(lines.map((line, index) => (!only || index + 1 === only ? line : '')).join('\n'));
  }

  /** Runs `read` on the value at this path, and adds the line to the error that it throws. */
  at<T>(path: YamlPath, read: () => T): T {
    try {
      return read();
    } catch (cause) {
      const where = path.length > 0 ? `On line ${this.lineOf(path)}: ` : '';
      throw new Refusal('malformed', `${where}${messageOf(cause)}${this.hint(path)}`, { cause });
    }
  }

  /** Follows the path as far as it leads. A value in a map starts where its key does. */
  private find(path: YamlPath): { node: unknown; start: number } {
    let [node, start]: [unknown, number] = [this.document.contents, 0];
    for (const step of path) {
      const pair = isMap(node) ? node.items.find(({ key }) => String(key) === step) : undefined;
      node = isSeq(node) ? node.items[Number(step)] : pair?.value;
      start = ((pair?.key ?? node) as Node | null | undefined)?.range?.[0] ?? start;
    }
    return { node, start };
  }
}
