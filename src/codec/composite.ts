import { quote } from '../base/refusal.ts';
import {
  type Codec,
  decode,
  demand,
  encode,
  type Fields,
  inField,
  type Json,
  type Struct,
  uint,
  type Value,
} from './codec.ts';
import { DecodeError, type RlpItem, type RlpReader } from './rlp.ts';

type Members = Record<string, unknown>;
/** `name` is the property in the source, and `shown` the member in JSON and in messages. */
type Field = { name: string; shown: string; codec: Codec<unknown> };
type FieldList = Field[];

function listOf(named: Fields): FieldList {
  return Object.entries(named).map(([name, codec]) => ({ name, shown: codec.jsonName ?? name, codec }));
}

/** A field that keeps its released name in JSON, where the source has a better one. */
export function inJsonAs<T>(jsonName: string, codec: Codec<T>): Codec<T> {
  return { ...codec, jsonName };
}

export function list<T>(item: Codec<T>, countMax: number): Codec<T[]> {
  const tooLong = `must be a list of at most ${countMax} items`;
  return {
    toRlp(values) {
      demand(values.length <= countMax, tooLong);
      return values.map((value) => item.toRlp(value));
    },
    read(reader) {
      const items = reader.list();
      const values: T[] = [];
      while (!items.done) {
        demand(values.length < countMax, tooLong);
        try {
          values.push(item.read(items));
        } catch (error) {
          throw DecodeError.within(`[${values.length}]`, error);
        }
      }
      return values;
    },
    toJson: (values) => values.map((value) => item.toJson(value)),
    fromJson(json) {
      demand(Array.isArray(json) && json.length <= countMax, tooLong);
      return json.map((value, index) => inField(`[${index}]`, () => item.fromJson(value)));
    },
  };
}

/** In RLP a list of no item or one. */
export function optional<T>(item: Codec<T>): Codec<T | null> {
  const wrapped = list(item, 1);
  return {
    toRlp: (value) => wrapped.toRlp(value === null ? [] : [value]),
    read: (reader) => wrapped.read(reader)[0] ?? null,
    toJson: (value) => (value === null ? null : item.toJson(value)),
    fromJson: (json) => (json === null || json === undefined ? null : item.fromJson(json)),
  };
}

/** In RLP a list of the fields in the order written. */
export function struct<F extends Fields>(named: F): Codec<Struct<F>> {
  const fields = listOf(named);
  return {
    toRlp: (value) => fieldsToRlp(fields, value),
    read: (reader) => readFields(fields, reader.list(), {}) as Struct<F>,
    toJson: (value) => fieldsToJson(fields, value),
    fromJson: (json) => fieldsFromJson(fields, asObject(json)) as Struct<F>,
  };
}

/**
 * A struct that later versions may add fields to, for messages between nodes. In RLP it passes over
 * fields that it does not know. An `added` field is null if it is missing, and is not written while it
 * is null, because the nodes of version 1 refuse it.
 */
export function extensible<F extends Fields, Added extends Fields = Record<never, never>>(
  named: F,
  added?: Added,
): Codec<Struct<F> & { [Name in keyof Added]: Value<Added[Name]> | null }> {
  const [fields, later] = [listOf(named), listOf(added ?? {})];
  const all = [...fields, ...later.map((field) => ({ ...field, codec: optional(field.codec) }))];
  return {
    toRlp(value: Members) {
      const given = later.slice(0, later.findLastIndex(({ name }) => value[name] !== null) + 1);
      return fieldsToRlp(given, value, fieldsToRlp(fields, value));
    },
    read(reader) {
      const items = reader.list();
      const value = fill({}, fields, ({ codec }) => codec.read(items));
      return fill(value, later, ({ codec }) => (items.done ? null : codec.read(items))) as never;
    },
    toJson: (value) => fieldsToJson(all, value),
    fromJson: (json) => fieldsFromJson(all, asObject(json)) as never,
  };
}

/** `since` is the version that brought it. */
type Versioned = { since: number };
type Variants = Record<string, readonly [tag: number, fields: Fields, version?: Versioned]>;
export type Variant<V extends Variants> = {
  [Type in keyof V]: { type: Type } & Struct<V[Type][1]>;
}[keyof V];

export type TypeOf<U extends Codec<{ type: string }>> = Value<U>['type'];
/** The union's values of these types. */
export type VariantOf<U extends Codec<{ type: string }>, Type> = Extract<Value<U>, { type: Type }>;

export interface Union<T> extends Codec<T> {
  readonly types: string[];
  /** The version that brought the union, and with it each variant that names none of its own. */
  readonly since: number;
  versionOf(value: { type: string }): number;
}

/** In RLP a list of the variant's tag and then its fields. A tag is never reused. */
export function union<const V extends Variants>(
  variants: V,
  { since }: Versioned = { since: 1 },
): Union<Variant<V>> {
  const all = Object.entries(variants).map(([type, [tag, fields, version]]) => ({
    type,
    tag,
    since: version?.since ?? since,
    fields: listOf(fields),
  }));
  const byType = new Map<unknown, (typeof all)[number]>(all.map((variant) => [variant.type, variant]));
  const byTag = new Map(all.map((variant) => [variant.tag, variant]));
  if (byTag.size !== all.length) throw new Error('Two variants share a tag');
  const named = (type: unknown): (typeof all)[number] => {
    const variant = byType.get(type);
    if (variant) return variant;
    throw new DecodeError(`must be one of ${[...byType.keys()].join(', ')}`, '.type');
  };
  return {
    types: Object.keys(variants),
    since,
    versionOf: ({ type }) => named(type).since,
    toRlp(value) {
      const { tag, fields } = named(value.type);
      return fieldsToRlp(fields, value, [tag]);
    },
    read(reader) {
      const items = reader.list();
      const tag = inField('.type', () => uint.read(items));
      const variant = byTag.get(tag);
      if (!variant) throw new DecodeError(`has the unknown tag ${tag}`, '.type');
      return readFields(variant.fields, items, { type: variant.type }) as Variant<V>;
    },
    toJson(value) {
      const { type, fields } = named(value.type);
      return { type, ...fieldsToJson(fields, value) };
    },
    fromJson(json) {
      const { type, ...rest } = asObject(json);
      return { type, ...fieldsFromJson(named(type).fields, rest) } as Variant<V>;
    },
  };
}

export function asObject(json: unknown): Members {
  demand(typeof json === 'object' && json !== null && !Array.isArray(json), 'must be an object');
  return json as Members;
}

function fill(
  into: Members,
  fields: FieldList,
  convert: (field: Field) => unknown,
  by: 'name' | 'shown' = 'name',
): Members {
  for (const field of fields) {
    try {
      into[field[by]] = convert(field);
    } catch (error) {
      throw DecodeError.within(`.${field.shown}`, error);
    }
  }
  return into;
}

function fieldsToRlp(fields: FieldList, value: Members, items: RlpItem[] = []): RlpItem[] {
  for (const { name, shown, codec } of fields) {
    try {
      items.push(codec.toRlp(value[name]));
    } catch (error) {
      throw DecodeError.within(`.${shown}`, error);
    }
  }
  return items;
}

function readFields(fields: FieldList, items: RlpReader, into: Members): Members {
  fill(into, fields, (field) => field.codec.read(items));
  items.end();
  return into;
}

function fieldsToJson(fields: FieldList, value: Members): Record<string, Json> {
  return fill({}, fields, ({ name, codec }) => codec.toJson(value[name]), 'shown') as Record<string, Json>;
}

function fieldsFromJson(fields: FieldList, json: Members): Members {
  const unknown = Object.keys(json).find((name) => !fields.some((field) => field.shown === name));
  if (unknown !== undefined) {
    throw new DecodeError(
      `has an unknown member ${quote(unknown)}; it takes ${fields.map(({ shown }) => shown).join(', ') || 'none'}`,
    );
  }
  return fill({}, fields, ({ shown, codec }) => codec.fromJson(json[shown]));
}

/** JSON may leave the value out. */
export function withDefault<T>(codec: Codec<T>, fallback: T): Codec<T> {
  return { ...codec, fromJson: (json) => (json === undefined ? fallback : codec.fromJson(json)) };
}

/** In RLP a string that holds the value's own RLP, so that a reader can hash it without knowing its form. */
export function nested<T>(codec: Codec<T>): Codec<T> {
  return {
    ...codec,
    toRlp: (value) => encode(codec, value),
    read: (reader) => decode(codec, reader.string(), ''),
  };
}
